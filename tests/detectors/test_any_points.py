"""Every detector on points that are no grid, against enumeration and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import roster
import truth
from scipy import special

import jaxmcmc as jm
from jaxmcmc.support.arrays import float64

APSK = truth.apsk16()
UNEVEN = truth.gaussian(np.random.default_rng(1), 8, True) + 0.3
STREAMS = "8psk", jm.Constellation([0, 1.5]), "qpsk"


def drawn_for_streams(count, snr_db):
    """Problems with `STREAMS`, a prior, and every vector with its bits and log-posterior."""
    rng = np.random.default_rng(0)
    alphabets = [truth.alphabet(getattr(stream, "points", stream)) for stream in STREAMS]
    vectors = np.array(list(itertools.product(*(points for points, _ in alphabets))))
    padded = (np.pad(labels, [(0, 0), (0, 3 - labels.shape[1])]) for _, labels in alphabets)
    bits = np.array(list(itertools.product(*padded)))
    h, noise = truth.gaussian(rng, (count, 3, 3), True), truth.gaussian(rng, (count, 3), True)
    sent, noise_var = rng.integers(len(vectors), size=count), 3 / 10 ** (snr_db / 10)
    y = np.einsum("brt,bt->br", h, vectors[sent]) + noise_var**0.5 * noise
    prior = (2 * bits[sent] - 1) * 0.5 + rng.normal(size=bits[sent].shape)
    weight = np.einsum("ktb,ptb->pk", bits, prior)
    weight -= np.sum(np.abs(y[..., None] - h @ vectors.T) ** 2, 1) / noise_var
    return (y, h, noise_var), prior, bits, weight, sent


@pytest.mark.core
def test_exhaustive_gives_the_exact_llrs():
    drawn = truth.draw(64, 3, 2, 16, APSK)
    prior = np.random.default_rng(0).normal(size=drawn.bits.shape)
    options = {"constellation": jm.Constellation(APSK), "detector": jm.Exhaustive()}
    found = jm.detect(*drawn.problem, soft=True, prior=prior, **options)
    np.testing.assert_allclose(found.llr, truth.exact_llr(*drawn.problem, APSK, prior), 1e-3, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "sphere", "ep"])
def test_a_detector_takes_points_for_each_stream_and_a_prior(name):
    """The other detectors meet such points where they are compared with their formulas."""
    detector = roster.ALL[name]
    problem, prior, bits, weight, sent = drawn_for_streams(512, 14)
    soft = not isinstance(detector, jm.SphereDecoder)
    found = jm.detect(*problem, constellation=STREAMS, detector=detector, soft=soft, prior=prior)
    np.testing.assert_allclose(jm.modulate(found.bits, STREAMS), found.symbols, 1e-6)
    agreement = np.mean((found.bits == bits[weight.argmax(1)]).all((1, 2)))
    is_rough = name == "ep"
    assert agreement >= (1 if detector.optimality == "always" else 0.6 if is_rough else 0.95)
    if soft:
        is_own = np.arange(3) < np.array([[3], [1], [2]])
        masses = (np.where(bits == value, weight[..., None, None], -np.inf) for value in (1, 0))
        exact = np.subtract(*(special.logsumexp(mass, 1) for mass in masses))
        ours, best = (
            truth.information(llr[:, is_own], bits[sent][:, is_own]) for llr in (found.llr, exact)
        )
        assert ours > best - (0.25 if is_rough else 0.02)
        assert not np.any(found.llr[:, ~is_own])


@pytest.mark.slow
@pytest.mark.release
def test_the_default_and_the_sphere_decoder_agree_on_many_streams():
    drawn = truth.draw(32, 20, 20, 17, "8psk")
    exact, found = (
        jm.detect(*drawn.problem, constellation="8psk", detector=detector)
        for detector in (jm.SphereDecoder(), None)
    )
    sent_cost = np.sum(np.abs(drawn.y - np.einsum("brt,bt->br", drawn.h, drawn.x)) ** 2, 1)
    assert np.all(exact.proved) and np.all(exact.cost <= 1.001 * np.minimum(sent_cost, found.cost))
    assert np.mean(found.cost <= 1.001 * exact.cost) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scan", "form", "size"),
    [("random", "gram", 8), ("sequential", "residual", 32)],
)
def test_a_chain_draws_whole_symbols_from_the_tempered_posterior(scan, form, size):
    points, alpha = truth.gaussian(np.random.default_rng(0), size, True), 1.5
    y, h, noise_var, *_ = truth.draw(1, 3, 2, 4, points, seed=1)
    options = {"constellation": points, "scan": scan, "form": form}
    state = jm.chain.init(np.tile(y, (20_000, 1)), h, noise_var, **options)
    state, _ = jax.lax.scan(lambda s, _: (jm.chain.step(s, alpha), None), state, length=60)
    digits = np.abs(np.asarray(state.symbols)[..., None] - points).argmin(-1)
    counts = np.bincount(digits @ [size, 1], minlength=size**2)
    level = truth.all_costs(y, h, points)[1][0] / noise_var
    assert truth.fit(counts, special.softmax(-level / alpha**2)) > truth.P_VALUE
    assert truth.fit(counts, special.softmax(-level / (1.15 * alpha) ** 2)) < truth.P_VALUE


def loss_in_points(detector, drawn, weights, **options):
    def loss(points, h):
        given = {"constellation": jm.Constellation(points), "detector": detector, **options}
        found = jm.detect(drawn.y, h, drawn.noise_var, soft=True, **given)
        return jnp.sum(weights * found.llr) + jnp.sum(found.cost)

    return loss


@pytest.mark.slow
@pytest.mark.parametrize(
    "detector",
    [jm.EP(2), *map(roster.for_release, [jm.Exhaustive(), jm.KBest(64), jm.ZeroForcing()])],
)
def test_gradients_in_the_points_and_the_channel_match_finite_differences(detector):
    points = UNEVEN
    drawn, rng = truth.draw(4, 3, 2, 10, points), np.random.default_rng(0)
    weights, prior = rng.normal(size=(2, *drawn.bits.shape))
    loss, at = loss_in_points(detector, drawn, weights, prior=prior), (points, drawn.h)
    with float64():
        both = jax.jit(jax.value_and_grad(loss, (0, 1)))
        for place, gradient in enumerate(both(*at)[1]):
            step = 1e-6 * truth.gaussian(rng, gradient.shape, np.iscomplexobj(points))
            moved = (
                [x + sign * step if k == place else x for k, x in enumerate(at)] for sign in (1, -1)
            )
            rise = np.subtract(*(both(*x)[0] for x in moved)) / 2
            np.testing.assert_allclose(np.sum(gradient * step).real, rise, 1e-5)


@pytest.mark.slow
def test_new_points_do_not_compile_again(caplog):
    y, h, *_ = truth.draw(8, 2, 2, 10, UNEVEN)

    def run(points):
        jm.channels.transmit(jm.channels.Gaussian(2, 2, True), 10, 8, points)
        return jm.detect(y, h, 9.0, constellation=points, detector=jm.LMMSE(), soft=True).llr

    with jax.log_compiles():
        first = run(UNEVEN)
        assert "Compiling" in caplog.text
        caplog.clear()
        assert not np.allclose(run(UNEVEN[::-1] ** 2), first)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_traced_points_that_are_not_finite_are_marked_and_repeated_ones_stay_finite():
    problem, options = truth.draw(4, 2, 2, 10, UNEVEN).problem, {"detector": jm.EP(2), "soft": True}
    run = jax.jit(lambda points: jm.detect(*problem, constellation=points, **options))
    broken, repeated = (run(np.append(UNEVEN[:-1], last)) for last in (np.nan, UNEVEN[0]))
    assert np.all(broken.status == jm.Status.NONFINITE_INPUT) and not np.any(broken.llr)
    assert np.all(repeated.status == jm.Status.OK) and np.all(np.isfinite(repeated.llr))


@pytest.mark.slow
def test_sampled_loss_has_the_slope_of_its_value():
    y, h, noise_var, sent, _ = truth.draw(2048, 3, 3, 14, "8psk")

    @jax.jit
    @jax.value_and_grad
    def loss(alpha, key):
        options = {"constellation": "8psk", "loss": "bit_errors", "sent": sent}
        return jm.tuning.sampled_loss(y, h, noise_var, alpha, sweeps=3, key=key, **options).mean()

    excess = [(loss(1.1, k)[0] - loss(0.9, k)[0]) / 0.2 - loss(1.0, k)[1] for k in range(24)]
    truth.assert_mean(excess, 0)
    assert abs(loss(1.0, 0)[1]) > truth.SIGMAS * np.std(excess) / 24**0.5


@pytest.mark.slow
@pytest.mark.release
def test_the_defaults_gradient_in_the_points_is_nearly_exact():
    drawn = truth.draw(256, 3, 3, 16, APSK)

    def gradient(detector):
        def cross_entropy(points):
            llr = jm.detect(*drawn.problem, constellation=points, detector=detector, soft=True).llr
            return jax.nn.softplus((1 - 2 * drawn.bits) * llr).mean()

        return np.asarray(jax.grad(cross_entropy)(jm.Constellation(APSK)).points)

    ours, exact = gradient(None), gradient(jm.Exhaustive())
    assert np.vdot(ours, exact).real > 0.95 * np.linalg.norm(ours) * np.linalg.norm(exact)


@pytest.mark.slow
@pytest.mark.release
def test_the_default_makes_mls_errors_and_proves_only_ml():
    points = UNEVEN
    drawn = truth.draw(1000, 2, 3, 22, points)
    vectors, costs = truth.all_costs(drawn.y, drawn.h, truth.alphabet(points)[0])
    ml = truth.alphabet(points)[1][vectors[costs.argmin(1)]]
    found = jm.detect(*drawn.problem, constellation=points)
    ours, least = (np.any(bits != drawn.bits, -1).sum(1) for bits in (found.bits, ml))
    excess = ours - 1.1 * least
    assert least.sum() > 100 and excess.mean() < truth.SIGMAS * excess.std() / len(excess) ** 0.5
    assert np.mean(found.proved) > 0.5
    np.testing.assert_allclose(found.cost[found.proved], costs.min(1)[found.proved], 2e-3, 1e-5)
