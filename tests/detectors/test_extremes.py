"""What float32 makes hard: extreme scales, no noise, nearly singular channels, many levels."""

import numpy as np
import pytest
import truth
from roster import ALL, each, for_release

import jaxmcmc as jm

LONG = {name: ALL[name] for name in ("klein", "sphere")}
QUICKER = {name: detector for name, detector in ALL.items() if name not in LONG}


def doubt(llr):
    return 1 / (1 + np.exp(np.abs(np.float64(llr))))


@pytest.mark.parametrize("detector", [*each(QUICKER, ["auto"]), *map(for_release, LONG.values())])
@pytest.mark.core
@pytest.mark.filterwarnings("ignore:the answers fit y far worse", "ignore:.*INSUFFICIENT_PREC")
def test_closed_forms_and_extreme_inputs(detector):
    soft, flat = not isinstance(detector, jm.SphereDecoder), np.zeros((64, 3, 2))
    options = {"constellation": "qpsk", "detector": detector, "soft": soft}

    def run(y, h, noise_var, prior=flat, statuses=(jm.Status.OK,)):
        found = jm.detect(y, h, noise_var, prior=prior, **options)
        assert np.isfinite(found.cost).all() and np.isin(found.status, statuses).all()
        assert not soft or np.isfinite(found.llr).all()
        return found

    y, h, noise_var, x, bits = truth.draw(64, 6, 3, 8, "qpsk")
    noise_var = round(noise_var * 64) / 64
    plain = run(y, h, noise_var)
    y, h = y.astype(np.complex64), h.astype(np.complex64)
    # At the smallest scale the noise variance is a subnormal float32, and a round one.
    for power in (-70, -63, -20, 20, 60):
        scale = np.float32(2.0**power)
        scaled = run(scale * y, scale * h, np.float32(4.0**power * noise_var))
        np.testing.assert_array_equal(scaled.bits, plain.bits)
        np.testing.assert_allclose(scaled.cost, 4.0**power * np.float64(plain.cost), 1e-3, 1e-36)
        if plain.llr is not None:
            np.testing.assert_allclose(scaled.llr, plain.llr, rtol=1e-4, atol=1e-4)

    clean = np.einsum("bij,bj->bi", h, x)
    for variance in (0.0, 1e-10, 3e-8):
        found = run(clean + (y - clean) * (variance / noise_var) ** 0.5, h, variance)
        np.testing.assert_array_equal(found.bits, bits)
        assert variance or not found.implausible.any()
        assert found.llr is None or np.array_equal(found.llr > 0, bits == 1)

    for column in (0 * h[..., 0], h[..., 1]):  # a dead stream; two that are alike
        singular = np.concatenate([column[..., None], h[..., 1:]], -1)
        # With no noise, only rounding breaks their ties, so no proof may be claimed.
        for variance, status in [(0.0, jm.Status.INSUFFICIENT_PRECISION), (1e-3, jm.Status.OK)]:
            signal = np.einsum("bij,bj->bi", singular, x)
            found = run(signal, singular, variance, statuses=(jm.Status.OK, status))
            np.testing.assert_array_equal(found.bits[:, 2], bits[:, 2])
    run(y, 0 * h, noise_var)

    # With orthogonal columns, the LLRs have a closed form.
    mixture, prior = np.linalg.qr(h)[0], np.random.default_rng(0).normal(size=flat.shape)
    matched = np.einsum("bij,bi->bj", mixture.conj(), y)
    llr = prior - 8**0.5 / 0.3 * np.stack([matched.real, matched.imag], -1)
    found = run(y, mixture, 0.3, prior)
    np.testing.assert_array_equal(found.bits, llr > 0)
    if isinstance(detector, (jm.Gibbs, jm.ParallelTempering, jm.MCMC)):
        # A list allows for a chance of 1e-9 that LMMSE fails, which shows in LLRs near 20.
        np.testing.assert_allclose(doubt(found.llr), doubt(llr), rtol=1e-3, atol=1e-9)
        np.testing.assert_array_equal(found.llr > 0, llr > 0)
    elif soft:
        np.testing.assert_allclose(found.llr, llr, rtol=1e-4, atol=1e-4)

    faint = np.float32(2.0**-130)  # h itself is subnormal
    np.testing.assert_array_equal(run(faint * np.complex64(clean), faint * h, 0).bits, bits)

    spoiled, broken = y.copy(), h.copy()
    spoiled[3, 0], broken[5, 1, 1] = np.nan, np.inf
    with pytest.warns(RuntimeWarning, match="2 of 64.*NONFINITE_INPUT") as caught:
        found = jm.detect(spoiled, broken, noise_var, prior=flat, **options)
    assert len(caught) == 1
    assert np.flatnonzero(found.status).tolist() == [3, 5]
    is_ok = np.asarray(found.status) == jm.Status.OK
    np.testing.assert_array_equal(found.bits[is_ok], plain.bits[is_ok])
    assert np.isnan(found.cost[~is_ok]).all()


def test_a_bad_value_spoils_only_its_own_problem_where_a_channel_is_shared():
    y, h, noise_var, *_ = truth.draw(8, 3, 2, 10, h=np.eye(3, 2))
    variances, options = np.full(8, noise_var), {"detector": jm.LMMSE(), "soft": True}
    plain = jm.detect(y, h, variances, **options)
    y[3, 0], variances[5] = np.nan, -1
    with pytest.warns(RuntimeWarning, match="NONFINITE_INPUT.*INVALID_NOISE"):
        found = jm.detect(y, h, variances, **options)
    assert found.status.tolist() == [0, 0, 0, 1, 0, 2, 0, 0]
    np.testing.assert_array_equal(found.llr, np.where(found.status[:, None, None], 0, plain.llr))


def test_float64_inputs_beyond_the_range_of_float32_give_the_same_answer():
    y, h, noise_var, *_ = truth.draw(64, 3, 2, 10)
    exact = truth.exact_llr(y, h, noise_var, "bpsk")
    for scale in (1e-20, 1e-100, 1e100):
        problem = scale * y, scale * h, scale**2 * noise_var
        found = jm.detect(*problem, detector=jm.Exhaustive(), soft=True)
        np.testing.assert_allclose(found.llr, exact, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("tx", "detector"), [(4, jm.LMMSE()), (17, jm.EP())])
def test_nearly_parallel_users_cost_no_more_errors_than_zero_forcing(tx, detector):
    rng = np.random.default_rng(0)
    for gap, snr_db in [(1e-3, 106), (1e-3, 300), (1e-4, 126), (1e-4, 300)]:
        h = truth.gaussian(rng, (200, tx, tx), True)
        h[..., 1] = h[..., 0] + gap * truth.gaussian(rng, (200, tx), True)
        drawn = truth.draw(200, tx, tx, snr_db, "16qam", h=h)
        estimate = np.linalg.solve(np.complex64(h), np.complex64(drawn.y)[..., None])
        points, labels = truth.alphabet("16qam")
        forced = labels[np.abs(estimate - points).argmin(-1)]
        found = jm.detect(*drawn.problem, constellation="16qam", detector=detector)
        ours, theirs = (np.any(bits != drawn.bits, (1, 2)) for bits in (found.bits, forced))
        excess = np.sum(ours & ~theirs) - np.sum(theirs & ~ours)
        assert excess <= (truth.SIGMAS * np.sum(ours != theirs) ** 0.5 if gap < 1e-3 else 0)


@pytest.mark.slow
@pytest.mark.parametrize("detector", [jm.Gibbs(), for_release(jm.BeamGibbs())])
def test_all_256_levels_work(detector):
    levels, rng = np.arange(-128, 128), np.random.default_rng(0)
    h = np.linalg.qr(rng.normal(size=(8, 3, 2)))[0] * [1, 2]
    sent = rng.choice(levels, (8, 2))
    y = np.einsum("bij,bj->bi", h, sent) + 0.05 * rng.normal(size=(8, 3))
    found = jm.detect(y, h, 0.05**2, constellation=levels, detector=detector, soft=True)
    np.testing.assert_array_equal(found.symbols, sent)
    np.testing.assert_array_equal(found.llr > 0, found.bits == 1)
