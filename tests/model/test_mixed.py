"""A constellation for each stream, against enumeration."""

import csv
import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
import truth
from roster import ALL
from scipy import special

import jaxmcmc as jm

NAMES = ("16qam", "bpsk", "qpsk")
OWN = np.arange(4) < np.array([[4], [1], [2]])


def alphabets(names):
    """Each stream's points, and its labels at the widest stream's width."""
    found = [truth.alphabet(name) for name in names]
    width = max(labels.shape[1] for _, labels in found)
    return [(x, np.pad(labels, [(0, 0), (0, width - labels.shape[1])])) for x, labels in found]


def vectors(names, indices):
    pairs = [(x[i], labels[i]) for (x, labels), i in zip(alphabets(names), indices.T, strict=True)]
    return (np.stack(part, 1) for part in zip(*pairs, strict=True))


def draw(count, rx, snr_db, names=NAMES):
    rng = np.random.default_rng(0)
    sizes = [len(x) for x, _ in alphabets(names)]
    x, bits = vectors(names, rng.integers(sizes, size=(count, len(names))))
    h = truth.gaussian(rng, (count, rx, len(names)), True)
    noise_var = len(names) / 10 ** (snr_db / 10)
    y = np.einsum("brt,bt->br", h, x) + noise_var**0.5 * truth.gaussian(rng, (count, rx), True)
    return truth.Drawn(y, h, noise_var, x, bits)


def exact(y, h, noise_var, prior=None, names=NAMES):
    """The likeliest vector's bits, and the LLRs."""
    ranges = [range(len(x)) for x, _ in alphabets(names)]
    x, bits = vectors(names, np.array(list(itertools.product(*ranges))))
    weight = -np.sum(np.abs(y[..., None] - h @ x.T) ** 2, 1) / noise_var
    weight += 0 if prior is None else np.einsum("ktb,ptb->pk", bits, prior)
    one, zero = (
        special.logsumexp(np.where(bits == value, weight[..., None, None], -np.inf), 1)
        for value in (1, 0)
    )
    return bits[weight.argmax(1)], np.where(bits.any(0), one - zero, 0)


@pytest.mark.slow
@pytest.mark.parametrize("names", [("8pam", "64qam", "8pam"), ("bpsk", "bpsk", "8pam")])
def test_each_stream_is_modulated_by_its_own_constellation(names):
    sent = draw(8, 1, 0, names)
    np.testing.assert_allclose(
        jax.jit(lambda bits: jm.modulate(bits, names))(sent.bits), sent.x, atol=1e-6
    )


@pytest.mark.core
def test_exhaustive_gives_the_exact_answer_with_a_prior():
    sent = draw(16, 3, 12)
    prior = np.random.default_rng(1).normal(size=sent.bits.shape)  # also in the spare places
    options = {"constellation": NAMES, "detector": jm.Exhaustive(), "prior": prior}
    found = jm.detect(*sent.problem, soft=True, **options)
    bits, llr = exact(*sent.problem, prior)
    np.testing.assert_array_equal(found.bits, bits)
    np.testing.assert_allclose(found.llr, llr, rtol=1e-3, atol=1e-3)
    residual = sent.y - np.einsum("brt,bt->br", sent.h, found.symbols)
    np.testing.assert_allclose(found.cost, np.sum(np.abs(residual) ** 2, 1), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sphere", "gibbs"])
def test_a_detector_keeps_to_each_streams_own_symbols(name):
    """The other detectors meet mixed streams where they are compared with their formulas."""
    detector = ALL[name]
    soft = not isinstance(detector, jm.SphereDecoder)
    is_exact = name == "sphere"
    for snr_db in (-10, 12):
        sent = draw(512, 6, snr_db)
        found = jm.detect(*sent.problem, constellation=NAMES, detector=detector, soft=soft)
        np.testing.assert_allclose(jm.modulate(found.bits, NAMES), found.symbols, atol=1e-6)
        bits, llr = exact(*sent.problem)
        assert not is_exact or np.array_equal(found.bits, bits)
        if soft:
            assert np.isfinite(found.llr).all() and not found.llr[:, ~OWN].any()
            ours, best = (truth.information(x[:, OWN], sent.bits[:, OWN]) for x in (found.llr, llr))
            assert best - ours < 0.12
    assert np.mean(found.bits != bits) < 0.02


@pytest.mark.slow
def test_the_chain_samples_the_posterior():
    names = "bpsk", "16qam"
    y, h, noise_var, *_ = draw(1, 2, 3, names)
    state = jm.chain.init(np.repeat(y, 20_000, 0), h, noise_var, constellation=names)
    for _ in range(40):
        state = jm.chain.step(state, 1.0)
    x = np.array(list(itertools.product(*(x for x, _ in alphabets(names)))))
    distance = np.abs(np.asarray(state.symbols)[:, None] - x).sum(-1)
    assert distance.min(1).max() < 1e-5
    posterior = special.softmax(-np.sum(np.abs(y[0] - x @ h[0].T) ** 2, 1) / noise_var)
    assert truth.fit(np.bincount(distance.argmin(1), minlength=len(x)), posterior) > truth.P_VALUE


@pytest.mark.slow
def test_a_run_counts_each_streams_own_bits(cli):
    code, output, _ = cli("ber --modulation 16qam,BPSK,qpsk --snr 8 --detector ml --out run")
    assert code == 0 and "3 × 3 (rx × tx), 16QAM + BPSK + QPSK" in output
    (row,) = csv.DictReader(Path("run/results.csv").read_text(encoding="utf-8").splitlines())
    assert float(row["ber"]) == pytest.approx(int(row["bit_errors"]) / (7 * 50_000))
    sent = draw(5000, 3, 8)
    rates = (exact(*sent.problem)[0] != sent.bits)[:, OWN].mean(1)
    truth.assert_ber(jm.load_results("run").rows[0], rates.mean(), rates.std() / 5000**0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.detect([1, 1], np.eye(2), 1, constellation=NAMES), "each of the 2 streams"),
        (lambda: jm.simulate("zf", tx=4, constellation=NAMES), "each of the 4 streams"),
        (lambda: jm.modulate(np.zeros((2, 4)), NAMES), "each of the 2 streams"),
        (lambda: jm.modulate(np.ones((3, 4)), NAMES), "0 in the places after"),
        (lambda: jm.modulate([[0, 0]], ["qspk"]), "Did you mean 'qpsk'"),
        (
            lambda: jm.modulate([[0], [0]], ["bpsk", [-1, 1]]),
            "a stream's constellation must be a name",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
