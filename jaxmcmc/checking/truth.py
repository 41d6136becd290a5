"""Problems and their right answers in plain NumPy and float64, with no code of the detectors."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from scipy import stats
from scipy.special import logsumexp

NEAR_TIE = 0.002
LARGEST_EXACT_LLR = 200  # beyond it, the weights of the rival vectors may underflow
_ENUMERATED = 2**14  # vectors


def _labels(bits: int) -> Int[np.ndarray, "points bits"]:
    return np.array(list(itertools.product((0, 1), repeat=bits)))


_PAM, _QAM = 1 - 2 * _labels(2), 1 - 2 * _labels(4)
# Point k has the label k in binary. The QAM is that of 3GPP TS 38.211, 5.1.4.
ALPHABETS = {
    "bpsk": np.array([1.0, -1.0]),
    "4pam": _PAM[:, 0] * (2 - _PAM[:, 1]) / 5**0.5,
    "16qam": (_QAM[:, :2] * (2 - _QAM[:, 2:])) @ np.array([1, 1j]) / 10**0.5,
    "own points": np.resize([0.8, 1.2], 8) * np.exp(0.25j * np.pi * np.arange(8) + 0.1j),
}


@dataclasses.dataclass(frozen=True)
class Problems:
    y: Inexact[np.ndarray, "count rx"]
    h: Inexact[np.ndarray, "count rx tx"]
    noise_var: float
    constellation: str
    sent: Int[np.ndarray, "count tx"]  # indices of points
    prior: Float[np.ndarray, "count tx bits"] | None = None
    noise_cov: Inexact[np.ndarray, "count rx rx"] | None = None

    @property
    def points(self) -> Inexact[np.ndarray, " points"]:
        return ALPHABETS[self.constellation]

    @property
    def labels(self) -> Int[np.ndarray, "points bits"]:
        return _labels(len(self.points).bit_length() - 1)

    @property
    def parts(self) -> int:
        """The real numbers in a sample."""
        return 2 if np.iscomplexobj(self.y) else 1

    @property
    def n0(self) -> float:
        return 2 * self.noise_var / self.parts

    @property
    def is_enumerable(self) -> bool:
        return len(self.points) ** self.h.shape[-1] <= _ENUMERATED

    def indices(self, bits: Int[np.ndarray, "*shape bits"]) -> Int[np.ndarray, "*shape"]:
        return np.clip(bits, 0, 1).astype(int) @ 2 ** np.arange(bits.shape[-1])[::-1]

    def cost(self, indices: Int[np.ndarray, "*copies count tx"]) -> np.ndarray:
        return _energy(self.y - (self.h @ self.points[indices][..., None])[..., 0], -1)

    def is_implausible(self, indices: np.ndarray, factor: float) -> Bool[np.ndarray, "..."]:
        """Whether the whitened residual exceeds this factor times the χ² test's limit."""
        limit = stats.chi2.isf(0.01, self.parts * self.y.shape[1]) * self.n0 / 2
        return self.white.cost(indices) > factor * limit

    def excess(self, indices: np.ndarray, rival: np.ndarray) -> Float[np.ndarray, "..."]:
        """What these vectors cost beyond their rivals, in the units that define a near tie."""
        ours, theirs = (self.white.cost(x) + self._penalty(x) for x in (indices, rival))
        return (ours - theirs) / (self.white.cost(indices) + self.n0 / 2)

    @functools.cached_property
    def white(self) -> "Problems":
        if self.noise_cov is None:
            return self
        root = np.linalg.cholesky(self.noise_cov.astype(complex))
        y, h = np.linalg.solve(root, self.y[..., None])[..., 0], np.linalg.solve(root, self.h)
        return dataclasses.replace(self, y=y, h=h, noise_cov=None)

    @functools.cached_property
    def best_two(self) -> Int[np.ndarray, "2 count tx"]:
        return self._vectors[np.transpose([np.argpartition(x, 1)[:2] for x in self._all_costs()])]

    @functools.cached_property
    def exact_llr(self) -> Float[np.ndarray, "count tx bits"]:
        weights = np.array([np.exp((x.min() - x) / self.n0) for x in self._all_costs()])
        one, zero = (np.tensordot(weights, self.labels[self._vectors] == bit, 1) for bit in (1, 0))
        return np.log(one + 1e-300) - np.log(zero + 1e-300)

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
        one, zero = (logsumexp(logits[..., None], 2, self.labels == bit) for bit in (1, 0))
        return one - zero

    def loss(self, llr: Float[np.ndarray, "*copies count tx bits"]) -> np.ndarray:
        """Each problem's cross-entropy, in nats."""
        return np.logaddexp(0, (1 - 2 * self.labels[self.sent]) * llr).sum((-2, -1))

    def exact_gradient(self) -> Float[np.ndarray, "count rx 2"]:
        """That of the exact LLRs' loss in y's real and imaginary parts, by central differences."""
        rx, step = self.y.shape[1], 1e-4

        def loss(change: np.ndarray) -> np.ndarray:
            return self.loss(dataclasses.replace(self, y=self.y + change).exact_llr)

        changes = step * np.concatenate([np.eye(rx), 1j * np.eye(rx)])
        slopes = np.array([(loss(change) - loss(-change)) / (2 * step) for change in changes])
        return slopes.reshape(2, rx, -1).T

    def spectral_gap(self, alpha: float) -> Float[np.ndarray, " count"]:
        """That of the random-scan Gibbs sampler, for BPSK."""
        n, cost = self.h.shape[-1], np.array(list(self._all_costs())) / (alpha**2 * self.n0)
        is_neighbour = np.sum(self._vectors[:, None] != self._vectors, -1) == 1
        moves = is_neighbour * np.exp(-np.logaddexp(0, cost[:, None] - cost[..., None])) / n
        symmetric = np.sqrt(moves * moves.mT) + np.eye(2**n) * (1 - moves.sum(-1, keepdims=True))
        return 1 - np.linalg.eigvalsh(symmetric)[:, -2]

    @functools.cached_property
    def _vectors(self) -> Int[np.ndarray, "vectors tx"]:
        return np.array(list(np.ndindex(*[len(self.points)] * self.h.shape[-1])))

    def _all_costs(self) -> Iterator[Float[np.ndarray, " vectors"]]:
        """For one problem after another, whitened and with the prior's penalty."""
        x, bits = self.points[self._vectors].T, self.labels[self._vectors]
        for place, (y, h) in enumerate(zip(self.white.y, self.white.h, strict=True)):
            gain = 0 if self.prior is None else np.tensordot(bits, self.prior[place], 2)
            yield _energy(y[:, None] - h @ x, 0) - self.n0 * gain

    def _penalty(self, indices: np.ndarray) -> Any:
        if self.prior is None:
            return 0
        return -self.n0 * np.sum(self.labels[indices] * self.prior, (-2, -1))


def _energy(x: np.ndarray, axis: int) -> np.ndarray:
    return np.sum(x.real**2 + x.imag**2, axis)


def zero_forcing_ber(snr_db: float, streams: int) -> float:
    """For QPSK on a square Rayleigh channel, where each stream fades as one antenna does."""
    per_bit = 10 ** (snr_db / 10) / (2 * streams)
    return (1 - (per_bit / (1 + per_bit)) ** 0.5) / 2


def meeting_time(n: int) -> float:
    """The mean for BPSK on orthogonal columns: each site that differs must be visited once."""
    harmonic = np.cumsum(1 / np.arange(1, n + 1))
    return float(n * stats.binom.pmf(np.arange(1, n + 1), n, 0.5) @ harmonic)
