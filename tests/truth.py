"""Independent answers in plain NumPy, and tolerances from standard errors."""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special, stats

SIGMAS = 4.5
P_VALUE = 1e-5


def pam(bits):
    """3GPP TS 38.211's recursion, before scaling."""
    sign = 1 - 2 * bits[0]
    return sign if len(bits) == 1 else sign * (2 ** (len(bits) - 1) - pam(bits[1:]))


def alphabet(name):
    """The points and their labels, for a name or for points in the order of their labels."""
    if not isinstance(name, str):
        bits = len(name).bit_length() - 1
        return np.asarray(name), np.array(list(itertools.product((0, 1), repeat=bits)))
    size = {"bpsk": 2, "qpsk": 4}.get(name) or int(name[:-3])
    labels = np.array(list(itertools.product((0, 1), repeat=size.bit_length() - 1)))
    if name.endswith("psk") and size > 4:
        places = np.cumsum(labels, 1) % 2 @ 2 ** np.arange(labels.shape[1])[::-1]  # Gray to binary
        points = np.exp(2j * np.pi * places / size)
    elif name == "bpsk" or name.endswith("pam"):
        points = np.array([pam(bits) for bits in labels])
    else:
        points = np.array([pam(bits[::2]) + 1j * pam(bits[1::2]) for bits in labels])
    return points / np.sqrt(np.mean(np.abs(points) ** 2)), labels


def apsk16():
    """Rings of 4 and 12 points, with the radii of DVB-S2 at rate 3/4."""
    rings = [r * np.exp(1j * np.pi * (2 * np.arange(n) + 1) / n) for r, n in ((2.85, 12), (1, 4))]
    points = np.concatenate(rings)
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


class Drawn(NamedTuple):
    y: np.ndarray
    h: np.ndarray
    noise_var: float
    x: np.ndarray
    bits: np.ndarray

    @property
    def problem(self):
        return self[:3]


def gaussian(rng, shape, is_complex):
    real = rng.normal(size=shape)
    return (real + 1j * rng.normal(size=shape)) / 2**0.5 if is_complex else real


def correlated(rx, tx, rho, count):
    left, right = (
        np.linalg.cholesky(rho ** np.abs(np.subtract.outer(np.arange(n), np.arange(n))))
        for n in (rx, tx)
    )
    return left @ gaussian(np.random.default_rng(2), (count, rx, tx), True) @ right.T


def draw(count, rx, tx, snr_db, name="bpsk", seed=0, h=None, is_complex=None):
    rng = np.random.default_rng(seed)
    points, labels = alphabet(name)
    is_complex = np.iscomplexobj(points) if is_complex is None else is_complex
    h = gaussian(rng, (count, rx, tx), is_complex) if h is None else h
    sent = rng.integers(len(points), size=(count, tx))
    noise_var = np.mean(np.abs(h) ** 2) * np.mean(np.abs(points) ** 2) * tx / 10 ** (snr_db / 10)
    noise = noise_var**0.5 * gaussian(rng, (count, rx), is_complex)
    y = (h @ points[sent][..., None])[..., 0] + noise
    return Drawn(y, h, noise_var, points[sent], labels[sent])


def all_costs(y, h, points):
    """Every vector as indices into `points`, and its cost for each problem."""
    vectors = np.array(list(itertools.product(range(len(points)), repeat=h.shape[-1])))
    return vectors, np.sum(np.abs(y[..., None] - h @ points[vectors].T) ** 2, -2)


def rational(x):
    """The very numbers of a real array, for exact arithmetic."""
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(x).astype(object))


def exact_llr(y, h, noise_var, name, prior=None):
    points, labels = alphabet(name)
    vectors, cost = all_costs(y, h, points)
    bits = labels[vectors]
    weight = -cost / (noise_var if np.iscomplexobj(y) else 2 * noise_var)
    if prior is not None:
        weight = weight + np.einsum("ktb,ptb->pk", bits, prior)
    one, zero = (
        special.logsumexp(np.where(bits == value, weight[..., None, None], -np.inf), 1)
        for value in (1, 0)
    )
    return one - zero


def transition_matrix(y, h, noise_var, alpha, energy="squared"):
    """Algorithm 1, entry by entry."""
    n = h.shape[1]
    _, cost = all_costs(y, h, np.array([1, -1]))
    level = (cost / noise_var) ** (1 if energy == "squared" else 0.5) / (2 * alpha**2)
    matrix = np.zeros((2**n, 2**n))
    for state, site in itertools.product(range(2**n), range(n)):
        other = state ^ 1 << site
        matrix[state, other] = special.expit(level[state] - level[other]) / n
    return matrix + np.diag(1 - matrix.sum(1))


def information(llr, bits, axis=None):
    surprise = np.logaddexp(0, -(2 * bits - 1) * np.asarray(llr, float)) / np.log(2)
    return 1 - np.mean(surprise, axis)


def fit(counts, probabilities):
    """The chi-squared p-value, with rare cells pooled."""
    expected = probabilities * counts.sum()
    order = np.argsort(expected)
    pooled = max(np.sum(expected < 10), np.searchsorted(np.cumsum(expected[order]), 10) + 1)
    seen, due = (np.append(x[order[pooled:]], x[order[:pooled]].sum()) for x in (counts, expected))
    return stats.chisquare(seen, due).pvalue


def assert_mean(samples, expected, error=0.0):
    """The samples' mean equals `expected`, which has a standard error of its own."""
    samples = np.asarray(samples, float)
    allowed = SIGMAS * np.hypot(samples.std(ddof=1) / len(samples) ** 0.5, error)
    assert abs(samples.mean() - expected) <= allowed, (samples.mean(), expected, allowed)


def assert_mean_at_most(samples, most=0.0):
    samples = np.asarray(samples, float)
    allowed = SIGMAS * samples.std(ddof=1) / len(samples) ** 0.5
    assert samples.mean() <= most + allowed, (samples.mean(), most, allowed)


def assert_ber(row, expected, error=0.0):
    allowed = SIGMAS * np.hypot((row["ber_high"] - row["ber_low"]) / 3.92, error)
    assert abs(row["ber"] - expected) <= allowed, (row, expected)
