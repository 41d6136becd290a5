"""Right answers in plain NumPy, for `jaxmcmc check` and for the tests.

This module imports nothing from the package, so a fault of a detector cannot hide in it.
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from scipy import special, stats

# A constellation's name, or its points in the order of their labels.
Alphabet = str | Inexact[np.ndarray, " points"]


def alphabet(name: Alphabet) -> tuple[Inexact[np.ndarray, " k"], Int[np.ndarray, "k bits"]]:
    """The points and their labels. Point k has the label k in binary."""
    if not isinstance(name, str):
        return np.asarray(name), _tuples(2, len(name).bit_length() - 1)
    size = {"bpsk": 2, "qpsk": 4}.get(name) or int(name[:-3])
    labels = _tuples(2, size.bit_length() - 1)
    if name.endswith("psk") and size > 4:
        points = np.exp(2j * np.pi * as_integers(np.cumsum(labels, 1) % 2) / size)  # Gray's order
    elif name == "bpsk" or name.endswith("pam"):
        points = np.array([pam(bits) for bits in labels])
    else:
        points = np.array([pam(bits[::2]) + 1j * pam(bits[1::2]) for bits in labels])
    return points / np.sqrt(np.mean(np.abs(points) ** 2)), labels


def pam(bits: Int[np.ndarray, " bits"]) -> int:
    """The recursion of 3GPP TS 38.211, section 5.1, before scaling."""
    sign = 1 - 2 * bits[0]
    return sign if len(bits) == 1 else sign * (2 ** (len(bits) - 1) - pam(bits[1:]))


def as_integers(bits: Int[np.ndarray, "*shape bits"]) -> Int[np.ndarray, "*shape"]:
    return np.clip(bits, 0, 1).astype(int) @ 2 ** np.arange(bits.shape[-1])[::-1]


def all_costs(
    y: Inexact[np.ndarray, "*batch rx"], h: Inexact[np.ndarray, "*batch rx tx"], points: np.ndarray
) -> tuple[Int[np.ndarray, "vectors tx"], Float[np.ndarray, "*batch vectors"]]:
    """Every vector as indices into `points`, and its cost for each problem."""
    vectors = _tuples(len(points), h.shape[-1])
    return vectors, np.sum(np.abs(y[..., None] - h @ points[vectors].T) ** 2, -2)


def exact_llr(
    y: Inexact[np.ndarray, "count rx"],
    h: Inexact[np.ndarray, "count rx tx"],
    noise_var: float,
    name: Alphabet,
    prior: Float[np.ndarray, "count tx bits"] | None = None,
) -> Float[np.ndarray, "count tx bits"]:
    """By a sum over all vectors."""
    (points, labels), tx = alphabet(name), h.shape[-1]
    log_weights = _log_weights(y, h, noise_var, name, prior)
    by_stream = (log_weights.reshape(len(y), len(points) ** k, len(points), -1) for k in range(tx))
    return _bit_llr(np.stack([special.logsumexp(x, (1, 3)) for x in by_stream], 1), labels)


def transition_matrix(
    y: Float[np.ndarray, " rx"],
    h: Float[np.ndarray, "rx tx"],
    noise_var: float,
    alpha: float,
    energy: str = "squared",
) -> Float[np.ndarray, "states states"]:
    """The paper's Algorithm 1, entry by entry: the random-scan Gibbs sampler for BPSK."""
    n = h.shape[1]
    _, cost = all_costs(y, h, np.array([1, -1]))
    level = (cost / noise_var) ** (1 if energy == "squared" else 0.5) / (2 * alpha**2)
    matrix = np.zeros((2**n, 2**n))
    for state, site in itertools.product(range(2**n), range(n)):
        other = state ^ 1 << site
        matrix[state, other] = special.expit(level[state] - level[other]) / n
    return matrix + np.diag(1 - matrix.sum(1))


def information(llr: Any, bits: Int[np.ndarray, "..."], axis: Any = None) -> Any:
    """The mutual information between the bits and their LLRs, per bit."""
    surprise = np.logaddexp(0, -(2 * bits - 1) * np.asarray(llr, float)) / np.log(2)
    return 1 - np.mean(surprise, axis)


def least_two_costs(
    y: Float[np.ndarray, "count rx"], h: Float[np.ndarray, "count rx tx"]
) -> Float[np.ndarray, "count 2"]:
    """Over the integers within 3 of the least-squares solution, which suffices for a tall h."""
    solution: np.ndarray = np.linalg.pinv(h) @ y[..., None]
    centre = solution.round()
    return np.sort(all_costs(y - (h @ centre)[..., 0], h, np.arange(-3, 4))[1])[:, :2]


def zero_forcing_ber(snr_db: float, streams: int) -> float:
    """For QPSK on a square Rayleigh channel, where each stream fades as one antenna does."""
    per_bit = 10 ** (snr_db / 10) / (2 * streams)
    return (1 - (per_bit / (1 + per_bit)) ** 0.5) / 2


def meeting_time(n: int) -> float:
    """The mean for BPSK on orthogonal columns: each site that differs must be visited once."""
    harmonic = np.cumsum(1 / np.arange(1, n + 1))
    return float(n * stats.binom.pmf(np.arange(1, n + 1), n, 0.5) @ harmonic)


@dataclasses.dataclass(frozen=True)
class Problems:
    """A batch with the vectors that were sent. A vector is given by the indices of its points."""

    y: Inexact[np.ndarray, "count rx"]
    h: Inexact[np.ndarray, "count rx tx"]
    noise_var: float
    points: Inexact[np.ndarray, " points"]
    sent: Int[np.ndarray, "count tx"]
    prior: Float[np.ndarray, "count tx bits"] | None = None
    noise_cov: Inexact[np.ndarray, "count rx rx"] | None = None

    @property
    def labels(self) -> Int[np.ndarray, "points bits"]:
        return alphabet(self.points)[1]

    @property
    def bits(self) -> Int[np.ndarray, "count tx bits"]:
        return self.labels[self.sent]

    @property
    def n0(self) -> float:
        return _n0(self.y, self.noise_var)

    @functools.cached_property
    def white(self) -> "Problems":
        if self.noise_cov is None:
            return self
        root = np.linalg.cholesky(self.noise_cov.astype(complex))
        y, h = np.linalg.solve(root, self.y[..., None])[..., 0], np.linalg.solve(root, self.h)
        return dataclasses.replace(self, y=y, h=h, noise_cov=None)

    def cost(self, x: Int[np.ndarray, "*copies count tx"]) -> Float[np.ndarray, "*copies count"]:
        return np.sum(np.abs(self.y - (self.h @ self.points[x][..., None])[..., 0]) ** 2, -1)

    def is_implausible(self, x: np.ndarray, factor: float) -> Bool[np.ndarray, "*copies count"]:
        """Whether the whitened residual exceeds this factor times the χ² test's limit."""
        freedom = self.y.shape[1] * (2 if np.iscomplexobj(self.y) else 1)
        return self.white.cost(x) > factor * stats.chi2.isf(0.01, freedom) * self.n0 / 2

    def excess(self, x: np.ndarray, rival: np.ndarray) -> Float[np.ndarray, "*copies count"]:
        """What x costs beyond its rival, with the prior, as a share of its cost and the noise."""
        cost = self.white.cost(x)
        gap = cost - self.white.cost(rival)
        if self.prior is not None:
            gap -= self.n0 * np.sum((self.labels[x] - self.labels[rival]) * self.prior, (-2, -1))
        return gap / (cost + self.n0 / 2)

    @functools.cached_property
    def best_two(self) -> Int[np.ndarray, "2 count tx"]:
        """ML's answer and the next best. It takes one problem at a time, to spare memory."""
        places = []
        for k, (y, h) in enumerate(zip(self.white.y, self.white.h, strict=True)):
            prior = None if self.prior is None else self.prior[k]
            log_weights = _log_weights(y, h, self.noise_var, self.points, prior)
            places.append(np.argpartition(-log_weights, 1)[:2])
        return _tuples(len(self.points), self.h.shape[-1])[np.transpose(places)]

    @functools.cached_property
    def exact_llr(self) -> Float[np.ndarray, "count tx bits"]:
        return exact_llr(self.white.y, self.white.h, self.noise_var, self.points, self.prior)

    def linear_llr(self, ridge: float) -> Float[np.ndarray, "count tx bits"]:
        """Those of the unbiased filter: zero forcing, or LMMSE at `ridge=noise_var`."""
        y, h = self.white.y, self.white.h.astype(complex)
        adjoint = h.conj().mT
        inverse = np.linalg.inv(adjoint @ h + ridge * np.eye(h.shape[-1]))
        diagonal = np.diagonal(inverse, axis1=1, axis2=2).real
        gain = 1 - ridge * diagonal
        estimate = (inverse @ adjoint @ y[..., None])[..., 0] / gain
        variance = self.n0 * diagonal / gain
        logits = -(np.abs(estimate[..., None] - self.points) ** 2) / variance[..., None]
        return _bit_llr(logits, self.labels)

    def exact_gradient(self) -> Float[np.ndarray, "count rx 2"]:
        """That of the exact LLRs' cross-entropy in y's two parts, by central differences."""
        rx, step = self.y.shape[1], 1e-4

        def loss(change: np.ndarray) -> np.ndarray:
            llr = dataclasses.replace(self, y=self.y + change).exact_llr
            return np.logaddexp(0, (1 - 2 * self.bits) * llr).sum((-2, -1))

        changes = step * np.concatenate([np.eye(rx), 1j * np.eye(rx)])
        slopes = np.array([(loss(change) - loss(-change)) / (2 * step) for change in changes])
        return slopes.reshape(2, rx, -1).T

    def spectral_gap(self, alpha: float) -> Float[np.ndarray, " count"]:
        """That of `transition_matrix`. The chain is reversible, so √(P ∘ Pᵀ) is similar to P."""
        pairs = zip(self.y, self.h, strict=True)
        matrices = np.array([transition_matrix(y, h, self.noise_var, alpha) for y, h in pairs])
        return 1 - np.linalg.eigvalsh(np.sqrt(matrices * matrices.mT))[:, -2]


def _tuples(base: int, length: int) -> Int[np.ndarray, "tuples length"]:
    """The digits of every number below base ** length, in order."""
    return np.indices((base,) * length).reshape(length, -1).T


def _n0(y: np.ndarray, noise_var: float) -> float:
    """Twice the variance of each real part of the noise."""
    return noise_var if np.iscomplexobj(y) else 2 * noise_var


def _log_weights(
    y: np.ndarray, h: np.ndarray, noise_var: float, name: Alphabet, prior: np.ndarray | None
) -> Float[np.ndarray, "*batch vectors"]:
    """Every vector's log-posterior, up to a constant."""
    points, labels = alphabet(name)
    vectors, cost = all_costs(y, h, points)
    log_prior = 0 if prior is None else np.einsum("ktb,...tb->...k", labels[vectors], prior)
    return log_prior - cost / _n0(y, noise_var)


def _bit_llr(
    logits: Float[np.ndarray, "count tx points"], labels: Int[np.ndarray, "points bits"]
) -> Float[np.ndarray, "count tx bits"]:
    one, zero = (np.where(labels == bit, logits[..., None], -np.inf) for bit in (1, 0))
    return special.logsumexp(one, 2) - special.logsumexp(zero, 2)
