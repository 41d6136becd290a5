"""Running pairs of chains until they meet: in rounds, in bounded memory, over problems and α."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..chain import coupling
from ..chain.hastings import Dynamics
from ..chain.own_code import own_trace
from ..engine import platform, random
from ..engine.programs import for_own_code, program
from ..engine.tiles import how_many
from ..engine.whitening import whiten
from ..model.inputs import Inputs
from ..model.status import Status, warn_about
from ..support.arrays import as_alpha, as_key, precise
from ..support.checks import check_result, whole_number
from ..support.progress import progress_bar
from .batching import BROKEN_KERNEL

_MOST_PAIRS = 2**20
_USUAL_SWEEPS = 5000
# Work is in numbers touched. A round ends within a second or so, so that Ctrl-C is heard.
_LONGEST_ROUND, _WORTH_COMPILING = 2**31, 2**28


@dataclasses.dataclass(frozen=True)
class Race:
    """`pairs` pairs of chains for each problem and α. If the inputs have an `init`, one chain
    of each pair starts there, and with `has_goal` it waits there for the other.
    """

    inputs: Inputs
    alphas: Float[np.ndarray, "*alphas"]
    dynamics: Dynamics
    key: Array
    pairs: int
    max_steps: int
    has_goal: bool = False

    @staticmethod
    def of(
        inputs: Inputs, alpha: Any, dynamics: Dynamics, key: Any, pairs: int, max_steps: int | None
    ) -> "Race":
        sites, alphas = inputs.real_shape.sites, np.asarray(as_alpha(alpha))
        if max_steps is None:
            max_steps = _USUAL_SWEEPS * (sites if dynamics.unit == "updates" else 1)
        check_result(8 * pairs * (alphas.size * inputs.size + 8 * sites), "chains or problems")
        race = Race(inputs, alphas, dynamics, as_key(key), pairs, 0)
        return dataclasses.replace(race, max_steps=race.checked_steps("max_steps", max_steps, 1))

    def checked_steps(self, name: str, steps: Any, least: int) -> int:
        return whole_number(name, steps, least, random.MAX_UPDATES // self._ticks)

    def run(
        self, lag: Int[Any, "..."] | int, used: int | None = None, warns: bool = True
    ) -> Float[np.ndarray, "... used"]:
        """The meeting times of the first `used` pairs or of all, infinite past `max_steps`.

        Using fewer pairs compiles nothing new.
        """
        size, chunk, used = self.inputs.size, self._chunk, used or self.pairs
        shape = self.alphas.shape + self.inputs.batch_shape
        times, status = np.empty((self.alphas.size, size, used)), np.zeros(size, np.int32)
        lags = np.broadcast_to(lag, shape).reshape(times.shape[:2])
        own_code = for_own_code(own_trace(self.dynamics, self.inputs))
        with own_code, progress_bar(times.size, "mixing", " runs", delay=2) as bar:
            bar.miniters = 0  # or tqdm would not draw again until another pair is through
            for index, first in np.ndindex(self.alphas.size, -(-size // chunk)):
                at = np.arange(first * chunk, min(first * chunk + chunk, size))
                alpha = self.alphas.ravel()[index]
                times[index, at], found = self._times(alpha, at, lags[index, at], used, bar)
                status[at] = np.maximum(status[at], found)
        times[:, status != 0] = np.nan
        if warns:
            warn_about(status, 4, None if self.dynamics.kernel is None else BROKEN_KERNEL)
        return times.reshape(*shape, used)

    def _times(
        self, alpha: float, at: np.ndarray, lags: np.ndarray, used: int, bar: Any
    ) -> tuple[Float[np.ndarray, "at used"], Int[np.ndarray, " at"]]:
        """For the first `used` pairs of the problems at these places, and their status."""
        positions = np.resize(at, self._chunk)  # so that every chunk runs the same programs
        given = self.inputs.take(positions), positions, self.key, np.float32(alpha)
        coupled, started, found = _start(*given, self.dynamics, self.pairs, self.has_goal)
        pairs, status = jax.tree.map(np.array, started), np.array(found)[: len(at)]
        own = np.arange(len(at) * self.pairs).reshape(len(at), -1)[:, :used]
        pairs.clock[own] = -self._ticks * lags[:, None]
        self._until_met(coupled, pairs, own[status == 0].ravel(), bar)
        bar.update(own[status != 0].size)
        is_broken: Bool[np.ndarray, " at"] = (pairs.distance[own] == coupling.BROKEN).any(1)
        status[is_broken] = Status.NONFINITE_INPUT
        return np.where(pairs.distance[own], np.inf, -(-pairs.clock[own] // self._ticks)), status

    def _until_met(
        self, coupled: coupling.Coupling, pairs: coupling.Pairs, due: np.ndarray, bar: Any
    ) -> None:
        """Each round gathers the pairs that are left, so that a trapped one delays no others."""
        shape, target = self.inputs.real_shape, platform.of(platform.default_device())
        is_by_site, limit = self.dynamics.kernel is None, np.int32(self.max_steps * self._ticks)
        work = 64 + shape.sites if is_by_site else 8 * shape.sites * (32 + shape.rows)
        width = min(how_many(target.cache, 256 * shape.sites), target.widest)
        width = min(width, how_many(target.memory, 16 * work), len(pairs.clock))
        advance = program(_advance, **platform.compiler_options(target))
        passes = 8 * (shape.sites if is_by_site else 1)
        while True:
            left = due[pairs.goes_on(limit)[due]]
            bar.update(len(due) - len(left))
            if not len(due := left):
                return
            is_slow = target.is_serial and passes * width * work >= _WORTH_COMPILING
            while is_slow and 8 * len(due) <= width:
                width //= 8
            for group in np.split(due, range(width, len(due), width)):
                group = np.resize(group, width)
                some = jax.tree.map(lambda x, group=group: x[group], pairs)
                moved = advance(coupled, some, np.int32(passes), limit)
                for whole, part in zip(*map(jax.tree.leaves, (pairs, moved)), strict=True):
                    whole[group] = part
            passes *= 2 if passes * width * work < _LONGEST_ROUND else 1

    @property
    def _ticks(self) -> int:
        """Those of a pair's clock in one step."""
        return self.inputs.real_shape.sites if self.dynamics.is_sequential else 1

    @property
    def _chunk(self) -> int:
        """The problems that are on the device at once."""
        shape, target = self.inputs.real_shape, platform.of(platform.default_device())
        each = 8 * shape.dimensions * (shape.rows + shape.sites) + 64 * self.pairs * (
            shape.sites + 4
        )
        return max(min(how_many(target.memory, each), self.inputs.size), 1)


def checked_pairs(name: str, count: Any) -> int:
    return whole_number(name, count, 1, _MOST_PAIRS)


@program
@precise
def _start(
    inputs: Inputs,
    positions: Array,
    key: Array,
    alpha: Array,
    dynamics: Dynamics,
    pairs: int,
    has_goal: bool = False,
) -> tuple[coupling.Coupling, coupling.Pairs, Array]:
    def build() -> tuple[coupling.Coupling, coupling.Pairs, Array]:
        problem, status = whiten(inputs)
        seeds, own = random.problem_seeds(key, positions), alpha.astype(problem.real_dtype)
        return *coupling.start(problem, seeds, own, dynamics, pairs, has_goal), status

    return platform.for_each(build)


@precise
def _advance(
    coupled: coupling.Coupling, pairs: coupling.Pairs, passes: Array, limit: Array
) -> coupling.Pairs:
    return platform.for_each(lambda: coupling.advance(coupled, pairs, passes, limit))
