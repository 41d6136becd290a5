"""What the detectors that run chains share: α, the first states, and the records."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int, UInt32

from ..chain.model import random_start
from ..chain.temperature import checked_temperature
from ..engine import random
from ..model.problem import Problem
from ..support.arrays import as_alpha, as_numbers
from ..support.checks import one_of, whole_number
from ..support.names import STARTS
from .base import Detector, Solution
from .linear import LMMSE, ZeroForcing

_STARTS = {"zf": ZeroForcing(widely_linear=True), "lmmse": LMMSE(widely_linear=True)}
_SOFT_SAMPLES = 128
MAX_RECORDS = 2**20


class ChainDetector(Detector):
    unit: ClassVar[str]  # the option that holds a chain's length
    energy: eqx.AbstractVar[str]
    alpha: Any
    init: Any
    chains: int = eqx.field(static=True)
    record: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, alpha: Any, chains: int, init: Any, record: Any) -> None:
        is_numbers = not (alpha is None or isinstance(alpha, eqx.Module))
        self.alpha = as_alpha(alpha) if is_numbers else checked_temperature(alpha)
        self.chains = whole_number("chains", chains, 1, 2**16)
        is_named = isinstance(init, str)
        self.init = one_of("init", init, STARTS) if is_named else as_numbers("init", init)
        if isinstance(record, bool):
            record = range(1, self.length + 1) if record else ()
        size = len(record) if isinstance(record, range) else np.size(record)
        whole_number("the number of records", size, 0, MAX_RECORDS)
        counts = {whole_number("record", count, 0, self.length) for count in np.ravel(record)}
        self.record = tuple(sorted(counts))

    @property
    def length(self) -> int:
        return getattr(self, self.unit)

    def split_start(self) -> tuple[Self, Any]:
        if isinstance(self.init, str):
            return self, None
        return eqx.tree_at(lambda detector: detector.init, self, "given"), self.init

    @property
    def variants(self) -> int | None:
        return len(self.alpha) if getattr(self.alpha, "ndim", 0) else None

    def variant(self, index: Array) -> Self:
        return self.with_alpha(jnp.asarray(self.alpha)[index])

    def with_alpha(self, alpha: Any) -> Self:
        return eqx.tree_at(lambda own: own.alpha, self, alpha, is_leaf=lambda x: x is None)

    def starts(
        self, problem: Problem, seed: Array, chains: int
    ) -> tuple[Inexact[Array, "sites chains *lanes"], UInt32[Array, "2 chains *lanes"]]:
        """The chains' first states and their seeds."""
        seeds, start = random.chain_seeds(seed, chains), problem.start
        if self.init == "random":
            return random_start(problem, seeds), seeds
        if self.init in _STARTS:
            indices = _STARTS[self.init].solve(problem, seed, False).indices
            start = problem.levels.at(indices, problem.y.dtype)
        assert start is not None
        return jnp.broadcast_to(start[:, None], (problem.sites, *seeds.shape[1:])), seeds

    def _soft_stops(self, soft: bool) -> list[int]:
        """The lengths at which a chain gives a candidate for the LLRs, if any are wanted."""
        return spread_over(self.length, max(_SOFT_SAMPLES // self.chains, 1)) if soft else []

    def _solution(
        self,
        stops: list[int],
        winners: Int[Array, "stops sites *lanes"],
        accepted: Int[Array, "stops chains *lanes"],
        updates_per_step: int,
        dtype: np.dtype,
    ) -> Solution:
        """The last winner and the work so far, and the same at each record."""
        accepted = accepted.astype(dtype).sum(1)
        by_stop = np.array(stops, dtype) * float(updates_per_step * self.chains)
        updates = jnp.broadcast_to(by_stop.reshape(-1, *[1] * (accepted.ndim - 1)), accepted.shape)
        stats = {"updates": updates, "acceptance": accepted / jnp.maximum(updates, 1)}

        def at(stop: Any) -> Solution:
            return Solution(winners[stop], stats={name: x[stop] for name, x in stats.items()})

        history = at(np.searchsorted(stops, self.record)) if self.record else None
        return at(-1)._replace(history=history)


def spread_over(length: int, count: int) -> list[int]:
    """Evenly, in ascending order, and ending at `length`."""
    return np.linspace(length, 0, count, endpoint=False).round().astype(int)[::-1].tolist()
