"""Derivatives of `detect`, against finite differences and against autodiff of a plain sum."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from hypothesis import example, given
from hypothesis import strategies as st
from roster import SOFT, decoder_like, for_release

import jaxmcmc as jm
from jaxmcmc.support.arrays import float64

slow = pytest.mark.slow
COUNT = 256  # of the problems in every call of `with_gradient`, so that tests share its programs
DETECTORS = SOFT | {
    "gibbs": jm.Gibbs(sweeps=32, chains=4),
    "tempering": jm.ParallelTempering(sweeps=1024, samples=256),
}


def llr_of(detector, constellation="16qam"):
    def llr(arrays):
        return jm.detect(**arrays, constellation=constellation, detector=detector, soft=True).llr

    return llr


def enumerated(arrays):
    """16-QAM LLRs from every vector at once."""
    (points, labels), tx = truth.alphabet("16qam"), arrays["h"].shape[-1]
    vectors = np.array(list(itertools.product(range(16), repeat=tx)))
    miss = arrays["y"][..., None] - jnp.einsum("prt,kt->prk", arrays["h"], points[vectors])
    weight = -jnp.sum(miss.real**2 + miss.imag**2, 1) / arrays["noise_var"][:, None]
    weight += jnp.einsum("ktb,ptb->pk", labels[vectors].astype(np.float32), arrays["prior"])
    weight, streams = weight.reshape(-1, *[16] * tx), set(range(1, tx + 1))
    by_symbol = jnp.stack([jax.nn.logsumexp(weight, tuple(streams - {s})) for s in streams], 1)
    one, zero = (
        jax.nn.logsumexp(jnp.where(labels[None, None] == bit, by_symbol[..., None], -jnp.inf), 2)
        for bit in (1, 0)
    )
    return one - zero


@functools.cache
def with_gradient(name, points):
    """The gradient of the cross-entropy, if the weights are ∓1 for the bits; LLRs; and status.

    `known` is the share of the prior that is subtracted, so 1 gives the extrinsics' cross-entropy.
    """

    def loss(arrays, weights, known):
        if name == "enumerated":
            llr, status = enumerated(arrays), None
        else:
            found = jm.detect(**arrays, constellation=points, detector=DETECTORS[name], soft=True)
            llr, status = found.llr, found.status
        clipped = 30 * jnp.tanh((llr - known * arrays["prior"]) / 30)
        return jax.nn.softplus(weights * clipped).sum(), (llr, status)

    return jax.jit(jax.grad(loss, has_aux=True))


def beside_enumeration(name, drawn, prior, known):
    """The detector's gradient and LLRs, and the exact ones."""
    arrays = {"y": drawn.y, "h": drawn.h, "noise_var": np.full(COUNT, drawn.noise_var)}
    given = arrays | {"prior": prior}, 1.0 - 2 * drawn.bits, known
    return [with_gradient(each, "16qam")(*given) for each in (name, "enumerated")]


@slow
@pytest.mark.parametrize(
    ("name", "rx", "streams"),
    [
        ("lmmse", 3, ("bpsk", "16qam")),
        ("ep", 5, ("qpsk", "16qam")),
        ("zf", 2, ("4pam", "4pam", "4pam")),
        ("exhaustive", 2, ("qpsk", "16qam", "16qam")),
    ],
)
def test_smooth_detectors_match_finite_differences(name, rx, streams):
    rng, drawn = np.random.default_rng(1), truth.draw(4, rx, len(streams), 10, streams[-1])
    root = truth.gaussian(rng, (4, rx, rx), np.iscomplexobj(drawn.y))
    arrays = {"y": drawn.y, "h": drawn.h, "noise_var": np.array(drawn.noise_var)}
    arrays["noise_cov"] = root @ root.conj().mT + np.eye(rx)
    arrays["prior"] = rng.normal(size=drawn.bits.shape) * np.arange(4)[:, None, None]  # one is 0
    weights, llr = rng.normal(size=drawn.bits.shape), llr_of(SOFT[name], streams)
    with float64():
        function = jax.jit(jax.value_and_grad(lambda arrays: jnp.vdot(weights, llr(arrays))))
        for key, slope in function(arrays)[1].items():
            step = 1e-6 * truth.gaussian(rng, slope.shape, np.iscomplexobj(slope))
            step = step + step.conj().mT if key == "noise_cov" else step
            up, down = (function(arrays | {key: arrays[key] + x})[0] for x in (step, -step))
            assert np.sum(slope * step).real == pytest.approx(float(up - down) / 2, rel=1e-4), key


@slow
@pytest.mark.parametrize(
    ("name", "rx", "tx", "snr_db"),
    [
        for_release("auto", 2, 3, 18),
        ("auto", 6, 3, 7),
        ("kbest", 2, 3, 18),
        for_release("gibbs", 2, 2, 14),
        for_release("tempering", 2, 2, 12),
    ],
)
def test_a_search_has_nearly_the_exact_gradient(name, rx, tx, snr_db):
    drawn = truth.draw(COUNT, rx, tx, snr_db, "16qam")
    (ours, _), (exact, _) = beside_enumeration(name, drawn, np.zeros(drawn.bits.shape), 0.0)
    for key, slope in ours.items():
        length, due = np.linalg.norm(slope), np.linalg.norm(exact[key])
        assert np.vdot(slope, exact[key]).real > 0.95 * length * due, key
        assert length == pytest.approx(due, rel=0.2), key


@slow
def test_the_gradient_follows_the_counter_hypotheses():
    drawn = truth.draw(COUNT, 2, 3, 20, "16qam")
    (ours, _), (exact, _) = beside_enumeration(
        "auto", drawn, decoder_like(drawn.bits, 5, 0.05), 1.0
    )
    for key, slope in exact.items():
        assert np.linalg.norm(ours[key] - slope) < 0.1 * np.linalg.norm(slope), key


@slow
@pytest.mark.parametrize(("rx", "correlation", "snr_db"), [(2, 0, 22), (6, 0.7, 12), (6, 0, 7)])
def test_under_a_gradient_the_extrinsics_are_those_of_enumeration(rx, correlation, snr_db):
    """With fewer antennas than streams, and with so many that a problem may end at EP."""
    drawn = truth.draw(1024, rx, 3, snr_db, "16qam", h=truth.correlated(rx, 3, correlation, 1024))
    for spread, turned, allowed in [(2, 0, 0.003), (5, 0, 0.003), (6, 0.05, 0.02)]:
        prior, llrs = decoder_like(drawn.bits, spread, turned), []
        for part in np.arange(1024).reshape(-1, COUNT):
            some = drawn._replace(y=drawn.y[part], h=drawn.h[part], bits=drawn.bits[part])
            llrs.append([llr for _, (llr, _) in beside_enumeration("auto", some, prior[part], 1.0)])
        ours, exact = np.clip(np.concatenate(llrs, 1) - prior, -10, 10)
        assert np.mean(np.abs(ours - exact) > 2) < 0.005
        assert truth.information(exact, drawn.bits) - truth.information(ours, drawn.bits) < allowed


@slow
@pytest.mark.parametrize(
    ("name", "rx", "tx", "points"),
    [
        ("auto", 2, 3, "16qam"),
        ("auto", 6, 3, "16qam"),
        ("kbest", 2, 3, "16qam"),
        ("ep", 3, 2, ("8psk", "bpsk")),
        for_release("gibbs", 2, 2, "16qam"),
        for_release("tempering", 2, 2, "16qam"),
    ],
)
@given(seed=st.integers(0, 2**32), most_decades=st.floats(0, 8), most_db=st.floats(0, 140))
@example(seed=0, most_decades=1.7, most_db=30)
def test_finite_inputs_give_finite_llrs_and_gradients(
    name, rx, tx, points, seed, most_decades, most_db
):
    rng = np.random.default_rng(seed)
    streams = [points] * tx if isinstance(points, str) else points
    x = np.stack([rng.choice(truth.alphabet(each)[0], COUNT) for each in streams], 1)
    h = truth.gaussian(rng, (COUNT, rx, tx), True) * 10 ** -rng.exponential(0.3, (COUNT, 1, tx))
    noise_var = 10 ** -rng.uniform(-3, most_db / 10, COUNT)
    noise = np.sqrt(noise_var)[:, None] * truth.gaussian(rng, (COUNT, rx), True)
    shape = COUNT, tx, max(truth.alphabet(each)[1].shape[1] for each in streams)
    prior = rng.normal(size=shape) * 10 ** rng.uniform(-1, most_decades, (COUNT, 1, 1))
    arrays = {"y": (h @ x[..., None])[..., 0] + noise, "h": h, "noise_var": noise_var}
    function = with_gradient(name, points)
    slopes, (llr, status) = function(arrays | {"prior": prior}, rng.normal(size=shape), 1.0)
    # `detect` would turn a detector's NaN into zeros, and set the status.
    assert np.isfinite(llr).all() and np.asarray(llr).any((1, 2)).all()
    assert not status.any()
    assert [key for key, slope in slopes.items() if not np.isfinite(slope).all()] == []


@slow
def test_second_derivatives_match_finite_differences():
    y, h, noise_var, *_ = truth.draw(2, 2, 2, 8)

    def loss(gain):
        arrays = {"y": y, "h": h + gain * np.eye(2)[None], "noise_var": noise_var}
        return jnp.sum(llr_of(jm.EP(2), "bpsk")(arrays) ** 2)

    with float64():
        both = jax.jit(lambda gain: jax.jvp(jax.grad(loss), (gain,), (1.0,)))
        assert both(0.0)[1] == pytest.approx(float(both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, rel=1e-5)


@slow
def test_bad_and_noiseless_problems_spoil_no_other_gradient():
    y, h, noise_var, *_ = truth.draw(4, 2, 2, 8, "4pam")
    noise_var = np.array([noise_var, noise_var, -1, 0])

    def loss(y, h, noise_var, counts):
        llr = llr_of(jm.LMMSE(), "4pam")({"y": y, "h": h, "noise_var": noise_var})
        return jnp.sum(counts * jnp.tanh(llr).sum((1, 2)))

    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    clean = gradient(y, h[0], noise_var[[0] * 4], np.eye(4)[0])
    y[1] = np.nan
    for spoilt, due in zip(gradient(y, h[0], noise_var, np.ones(4)), clean, strict=True):
        np.testing.assert_allclose(spoilt, due, atol=1e-6)
    assert np.abs(clean[1]).min() > 0


@pytest.mark.core
def test_the_cost_has_the_gradient_of_its_residual_and_the_symbols_none():
    y, h, noise_var, *_ = truth.draw(4, 3, 2, 8)

    def loss(y):
        found = jm.detect(y, h, noise_var, detector=jm.Exhaustive())
        return found.cost.sum() + found.symbols.sum(), found.symbols

    slope, symbols = jax.grad(loss, has_aux=True)(y)
    np.testing.assert_allclose(slope, 2 * (y - np.einsum("prt,pt->pr", h, symbols)), atol=1e-5)


@pytest.mark.core
def test_lmmses_llr_of_one_stream_has_the_slope_of_the_matched_filter():
    y, h, noise_var, *_ = truth.draw(4, 3, 1, 8)

    def loss(y):
        return llr_of(jm.LMMSE(), "bpsk")({"y": y, "h": h, "noise_var": noise_var}).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(y), -2 * h[..., 0] / noise_var, rtol=1e-4)


@pytest.mark.parametrize(
    "detector",
    [
        lambda alpha: jm.Gibbs(alpha, 2),
        pytest.param(lambda alpha: jm.SphereDecoder(1, init=jm.Gibbs(alpha, 2)), marks=slow),
    ],
)
def test_only_a_gradient_in_alpha_warns(detector):
    y, h, noise_var, *_ = truth.draw(4, 2, 2, 8)

    @jax.jit
    def loss(h, alpha):
        return jm.detect(y, h, noise_var, detector=detector(alpha)).cost.sum()

    with warnings.catch_warnings(action="error"):
        jax.eval_shape(jax.grad(loss), h, 2.0)
    with pytest.warns(RuntimeWarning, match=r"jm\.tuning"):
        jax.eval_shape(jax.grad(loss, 1), h, 2.0)


@pytest.mark.core
def test_a_count_of_several_blocks_can_be_differentiated_on_every_jax():
    def loss(h):
        return jm.detect(np.ones(9), h, 0.1, detector=jm.Exhaustive(), soft=True).llr.sum()

    assert jax.eval_shape(jax.grad(loss), np.ones((9, 9), "f4")).shape == (9, 9)


@pytest.mark.slow
@pytest.mark.release
def test_forward_and_reverse_agree_under_vmap_with_a_shared_channel():
    y, h, noise_var, *_ = truth.draw(6, 2, 2, 8, "4pam")

    def llr(h, y):
        return llr_of(None, ("bpsk", "4pam"))({"y": y, "h": h, "noise_var": noise_var})

    forward, reverse = (
        jax.jit(jax.vmap(mode(llr)))(h[:2], y.reshape(2, 3, 2)) for mode in (jax.jacfwd, jax.jacrev)
    )
    assert np.abs(forward).max() > 1
    np.testing.assert_allclose(forward, reverse, rtol=1e-3, atol=1e-3)
