"""The problems that the checks pose, rounded to the numbers that a device will see."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .truth import ALPHABETS, Problems

_DISTINCT = 256  # problems. A batch repeats them


class System(NamedTuple):
    rx: int
    tx: int
    constellation: str
    snr_db: float
    batch: int  # on a CPU
    variant: Callable[[Problems], Problems] | None = None

    def __str__(self) -> str:
        return f"{self.rx}×{self.tx} {self.constellation}, {self.snr_db:g} dB"

    def draw(self) -> Problems:
        rng, points = np.random.default_rng(0), ALPHABETS[self.constellation]
        count, noise_var = min(_DISTINCT, self.batch), self.tx / 10 ** (self.snr_db / 10)
        is_complex = np.iscomplexobj(points)
        h, noise = (_gaussian(rng, (count, self.rx, n), is_complex) for n in (self.tx, 1))
        sent = rng.integers(len(points), size=(count, self.tx))
        y = (h @ points[sent][..., None] + noise_var**0.5 * noise)[..., 0]
        problems = Problems(y.astype(h.dtype), h, noise_var, self.constellation, sent)
        return self.variant(problems) if self.variant else problems


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...], is_complex: bool) -> np.ndarray:
    if is_complex:
        return (rng.normal(size=(*shape, 2)) @ np.array([1, 1j]) / 2**0.5).astype(np.complex64)
    return rng.normal(size=shape).astype(np.float32)


def with_prior(problems: Problems) -> Problems:
    signs = 2 * problems.labels[problems.sent] - 1
    prior = np.random.default_rng(1).normal(2 * signs, 2)
    return dataclasses.replace(problems, prior=prior.astype(np.float32))


def with_interferer(problems: Problems) -> Problems:
    rng, (count, rx) = np.random.default_rng(1), problems.y.shape
    path, signal = _gaussian(rng, (count, rx, 1), True), _gaussian(rng, (count, 1), True)
    y = problems.y + (10 * problems.noise_var) ** 0.5 * path[..., 0] * signal
    noise_cov = np.eye(rx, dtype=np.float32) + 10 * path * path.conj().mT
    return dataclasses.replace(problems, y=y, noise_cov=noise_cov)


def with_near_ties(problems: Problems) -> Problems:
    """Each y moves until its two best vectors differ by a share from 10⁻⁷ to 3% of their cost."""
    best, second = (problems.h @ problems.points[x][..., None] for x in problems.best_two)
    step, count = (second - best)[..., 0], len(problems.y)
    costs = problems.cost(problems.best_two)
    wanted = np.geomspace(1e-7, 0.03, count) * np.resize([1, -1], count) * (costs[1] + problems.n0)
    share = (costs[1] - costs[0] - wanted) / (2 * np.sum(np.abs(step) ** 2, 1))
    y = problems.y + share[:, None] * step
    return dataclasses.replace(problems, y=y.astype(problems.y.dtype))


def as_cubic_fits(problems: Problems) -> Problems:
    """The columns span nine decades, so float32 cannot see the constant term."""
    (count, rx, tx), rng = problems.h.shape, np.random.default_rng(1)
    h = np.tile(np.vander(np.linspace(1, 1000, rx), tx), (count, 1, 1))
    y = (h @ problems.points[problems.sent][..., None])[..., 0]
    return dataclasses.replace(problems, y=rng.normal(y, problems.noise_var**0.5), h=h)
