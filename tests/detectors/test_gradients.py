"""Derivatives of `detect`, against finite differences and against autodiff of a plain sum."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from roster import SOFT

import jaxmcmc as jm
from jaxmcmc.support.arrays import float64

slow = pytest.mark.slow


def llr_of(detector, constellation="16qam"):
    def llr(arrays):
        return jm.detect(**arrays, constellation=constellation, detector=detector, soft=True).llr

    return llr


def enumerated(arrays):
    """16-QAM LLRs from every vector at once."""
    points, labels = truth.alphabet("16qam")
    vectors = np.array(list(itertools.product(range(16), repeat=arrays["h"].shape[-1])))
    bits = labels[vectors].astype(np.float32)
    miss = arrays["y"][..., None] - jnp.einsum("prt,kt->prk", arrays["h"], points[vectors])
    weight = -jnp.sum(miss.real**2 + miss.imag**2, 1) / arrays["noise_var"][:, None]
    weight = jax.nn.softmax(weight + jnp.einsum("ktb,ptb->pk", bits, arrays["prior"]))
    one, zero = (jnp.log(jnp.tensordot(weight, x, 1) + 1e-15) for x in (bits, 1 - bits))
    return one - zero


def cross_entropy_gradient(llr, drawn):
    arrays = {"y": drawn.y, "h": drawn.h, "prior": np.zeros(drawn.bits.shape)}
    arrays["noise_var"] = np.full(len(drawn.y), drawn.noise_var)
    return jax.jit(jax.grad(lambda a: jax.nn.softplus((1 - 2 * drawn.bits) * llr(a)).mean()))(
        arrays
    )


@pytest.mark.parametrize(
    ("name", "rx", "streams"),
    [
        pytest.param("lmmse", 2, ("4pam", "4pam"), marks=pytest.mark.core),
        pytest.param("lmmse", 3, ("bpsk", "16qam"), marks=slow),
        pytest.param("zf", 3, ("4pam", "qpsk"), marks=slow),
        pytest.param("ep", 5, ("qpsk", "16qam"), marks=slow),
        pytest.param("zf", 2, ("qpsk", "16qam", "16qam"), marks=slow),
        pytest.param("exhaustive", 2, ("qpsk", "16qam", "16qam"), marks=slow),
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
    ("detector", "rx", "tx", "snr_db"),
    [
        (None, 3, 3, 14),
        (None, 4, 4, 16),
        (None, 6, 3, 7),
        (jm.KBest(16), 3, 3, 14),
        (jm.Gibbs(sweeps=32, chains=4), 2, 2, 14),
        (jm.ParallelTempering(sweeps=1024, samples=256), 2, 2, 12),
    ],
)
def test_a_search_has_nearly_the_exact_gradient(detector, rx, tx, snr_db):
    drawn = truth.draw(256, rx, tx, snr_db, "16qam")
    ours, exact = (cross_entropy_gradient(llr, drawn) for llr in (llr_of(detector), enumerated))
    for key, slope in ours.items():
        length, due = np.linalg.norm(slope), np.linalg.norm(exact[key])
        assert np.vdot(slope, exact[key]).real > 0.95 * length * due, key
        assert length == pytest.approx(due, rel=0.2), key


@slow
def test_forward_and_reverse_agree_under_vmap_with_a_shared_channel():
    y, h, noise_var, *_ = truth.draw(6, 2, 2, 8, "4pam")

    def llr(h, y):
        return llr_of(None, ("bpsk", "4pam"))({"y": y, "h": h, "noise_var": noise_var})

    forward, reverse = (
        jax.jit(jax.vmap(mode(llr)))(h[:2], y.reshape(2, 3, 2)) for mode in (jax.jacfwd, jax.jacrev)
    )
    assert np.abs(forward).max() > 1
    np.testing.assert_allclose(forward, reverse, rtol=1e-3, atol=1e-3)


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
        llr = llr_of(None, "4pam")({"y": y, "h": h, "noise_var": noise_var})
        return jnp.sum(counts * jnp.tanh(llr).sum((1, 2)))

    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    clean = gradient(y, h[0], noise_var[[0] * 4], np.eye(4)[0])
    y[1] = np.nan
    for spoilt, due in zip(gradient(y, h[0], noise_var, np.ones(4)), clean, strict=True):
        np.testing.assert_allclose(spoilt, due, atol=1e-6)
    assert np.abs(clean[1]).min() > 0


@slow
def test_the_cost_has_the_gradient_of_its_residual_and_the_symbols_none():
    y, h, noise_var, *_ = truth.draw(4, 2, 2, 8)

    def loss(y):
        found = jm.detect(y, h, noise_var, detector=jm.Exhaustive())
        return found.cost.sum() + found.symbols.sum(), found.symbols

    slope, symbols = jax.grad(loss, has_aux=True)(y)
    np.testing.assert_allclose(slope, 2 * (y - np.einsum("prt,pt->pr", h, symbols)), atol=1e-5)


@pytest.mark.parametrize(
    "detector",
    [
        lambda alpha: jm.Gibbs(alpha, 2),
        pytest.param(lambda alpha: jm.ParallelTempering(alpha * jnp.arange(1, 3), 4), marks=slow),
        pytest.param(lambda alpha: jm.SphereDecoder(init=jm.Gibbs(alpha, 2)), marks=slow),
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
