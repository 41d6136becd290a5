"""Running pairs of chains until they meet, in rounds and in bounded memory.

`couple` bounds the mixing time that way. For `time_to_solution`, one chain of a pair stands still.
"""

import dataclasses
import warnings
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..chain import coupling
from ..chain.hastings import Dynamics
from ..chain.own_code import own_trace
from ..engine import platform, random
from ..engine.chunks import fill_in_chunks
from ..engine.programs import for_own_code, program
from ..engine.tiles import how_many
from ..engine.whitening import whiten
from ..model.inputs import Inputs
from ..model.status import Status
from ..support.arrays import as_alpha, as_key, precise
from ..support.checks import check_result, fraction, whole_number
from ..support.intervals import ber_interval, quantile_interval
from ..support.progress import progress_bar
from . import figures
from .analysis import Analysis, ChainOptions, checked_chain, refuse_traced

MAX_PAIRS = 2**20
_USUAL_SWEEPS = 5000
# In numbers touched, for each CPU core that the device is worth. A round ends within a second or
# so, so that Ctrl-C is heard.
_LONGEST_ROUND, _WORTH_COMPILING = 2**31, 2**28


@dataclasses.dataclass(frozen=True)
class TimeToSolution:
    """What `time_to_solution` found. `...` stands for any axis of α, and then the batch's.

    A time past `max_steps` is infinite, and those of a bad problem are NaN.

    Attributes:
        steps: The steps after which the given share of the runs had found the vector, `[...]`.
        low: The lower end of its 95% interval, `[...]`. It is at most `max_steps`.
        high: The upper end, `[...]`. It is also infinite if there were too few runs.
        hitting_times: When each run first found the vector, `[..., runs]`.
        unit: What a step is: "updates", "sweeps", "proposals" or "steps".
        max_steps: The steps after which a run was given up.
        alpha: The temperature, one value or several.
    """

    steps: Float[np.ndarray, "..."]
    low: Float[np.ndarray, "..."]
    high: Float[np.ndarray, "..."]
    hitting_times: Float[np.ndarray, "... runs"]
    unit: str
    max_steps: int
    alpha: Float[np.ndarray, "..."]

    def plot(self, ax: Any = None, label: str = "chain") -> Any:
        """Draw the share of all problems' runs that are still searching. Each α has a curve.

        Args:
            ax: The Matplotlib axes, which may show other chains. By default they are new ones.
            label: The chain's name in the legend.

        Returns:
            The axes.
        """
        (times,) = figures.by_problem(self.alpha, self.hitting_times)
        steps, runs = figures.steps_up_to(min(times.max(), self.max_steps)), times[0].size
        left = np.stack([(times > step).sum((1, 2)) for step in steps], 1)
        ends = np.vectorize(ber_interval)(runs, 1, left, left)
        bands = np.stack([left / runs, *ends])[:, :, None].repeat(times.shape[1], 2)
        words = self.unit, "share of runs still searching"
        return figures.plot_chain(ax, label, self.alpha, steps, bands, *words, is_log=True)


def time_to_solution(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    symbols: Any,
    probability: float = 0.99,
    *,
    runs: int = 1024,
    key: Any = 0,
    max_steps: int | None = None,
    **options: Unpack[ChainOptions],
) -> TimeToSolution:
    """The steps after which a chain from a uniform start has found a vector, with a given chance.

    As for the detectors, a state within a sweep, a refused proposal and any other candidate count
    as found.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        symbols: The vector to find, `[..., tx]`, such as the decision of `jm.SphereDecoder`.
        probability: The chance of having found it.
        runs: The independent chains for each problem and α. At 99%, the interval needs 368.
        key: A JAX key or an integer seed.
        max_steps: The steps after which a run is given up, and counts as slower than all others.
            The default is 5,000 sweeps or steps. A sampler's `progress` runs over this length.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        A `TimeToSolution`.

    Examples:
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> found = time_to_solution(y, h, 0.1, 3, symbols=[1, -1])
        >>> bool(found.low <= found.steps <= found.high < 100)
        True
    """
    probability = fraction("probability", probability)
    runs = whole_number("runs", runs, 1, MAX_PAIRS)
    refuse_traced(y, h, noise_var, alpha, symbols, options, key)
    inputs, dynamics = checked_chain(y, h, noise_var, options, symbols=symbols)
    race = Race.of(_with_goal(inputs), dynamics, alpha, key, runs, max_steps)
    times, status = dataclasses.replace(race, has_goal=True).run(lag=0)
    race.warn_about(status)
    steps, low, high = quantile_interval(times, probability)
    if (is_open := np.isinf(steps)).any():
        warnings.warn(
            f"{is_open.sum()} of {is_open.size} times are infinite, because too many of their runs "
            f"had not found the vector after max_steps = {race.max_steps:,} {dynamics.unit}",
            RuntimeWarning,
            stacklevel=2,
        )
    low = np.minimum(low, race.max_steps)
    return TimeToSolution(steps, low, high, times, dynamics.unit, race.max_steps, race.alphas)


def _with_goal(inputs: Inputs) -> Inputs:
    """Their `symbols` become `init`. Rounding those to the points would hide a wrong scale."""
    if "symbols" not in inputs.arrays:
        raise ValueError("symbols must be the vector to find, [..., tx]; got None")
    symbols, points = inputs.arrays["symbols"], inputs.constellation
    nearest = points.symbols(points.indices(symbols), inputs.arrays["noise_var"].dtype)
    if (is_off := np.asarray(abs(nearest - symbols) > points.least_distance / 100)).any():
        got = np.asarray(symbols)[is_off][0]
        raise ValueError(f"symbols must be points of the constellation; got {got:.4g}")
    return dataclasses.replace(inputs, arrays=inputs.without("symbols").arrays | {"init": symbols})


@dataclasses.dataclass(frozen=True)
class Race(Analysis):
    """`pairs` pairs of chains for each problem and α.

    If the inputs have an `init`, one chain of each pair starts there, and with `has_goal` it waits
    there for the other.
    """

    key: Array
    pairs: int
    max_steps: int
    has_goal: bool = False

    @staticmethod
    def of(
        inputs: Inputs, dynamics: Dynamics, alpha: Any, key: Any, pairs: int, max_steps: int | None
    ) -> "Race":
        sites, alphas = inputs.real_shape.sites, np.asarray(as_alpha(alpha))
        if max_steps is None:
            max_steps = _USUAL_SWEEPS * (sites if dynamics.unit == "updates" else 1)
        check_result(8 * pairs * (alphas.size * inputs.size + 8 * sites), "chains or problems")
        race = Race(inputs, dynamics, alphas, as_key(key), pairs, 0)
        return dataclasses.replace(race, max_steps=race.checked_steps("max_steps", max_steps, 1))

    def checked_steps(self, name: str, steps: Any, least: int) -> int:
        return whole_number(name, steps, least, random.MAX_UPDATES // self._ticks)

    def run(
        self, lag: Int[Any, "..."] | int, used: int | None = None
    ) -> tuple[Float[np.ndarray, "... used"], Int[np.ndarray, " problems"]]:
        """The meeting times of the first `used` pairs or of all, and the problems' status.

        A time past `max_steps` is infinite. Using fewer pairs compiles nothing new.
        """
        times = self.empty_result(used or self.pairs)
        lags = np.broadcast_to(lag, self.shape).reshape(self.alphas.size, self.inputs.size)

        def solve(index: int, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
            alpha = np.float32(self.alphas.flat[index])
            given = self.inputs.take(places), places, self.key, alpha, self.dynamics
            within = self.max_steps if self.has_goal else None
            coupled, started, found = _start(*given, self.pairs, within)
            pairs, status = jax.tree.map(np.array, started), np.array(found)[:count]
            rows = np.arange(count * self.pairs).reshape(count, -1)[:, :used]  # of `pairs`
            pairs.clock[rows] = -self._ticks * lags[index, places[:count], None]
            self._until_met(coupled, pairs, rows[status == 0].ravel(), bar)
            bar.update(rows[status != 0].size)
            distance, steps = pairs.distance[rows], -(-pairs.clock[rows] // self._ticks)
            status[(distance == coupling.BROKEN).any(1)] = Status.NONFINITE_INPUT
            return np.where(distance, np.inf, steps), status

        own_code = for_own_code(own_trace(self.dynamics, self.inputs))
        with own_code, progress_bar(times.size, "mixing", " runs", delay=2) as bar:
            bar.miniters = 0  # or tqdm would not draw again until another pair is through
            return times, self.fill(times, self._chunk, solve)

    def _until_met(
        self, coupled: coupling.Coupling, pairs: coupling.Pairs, due: np.ndarray, bar: Any
    ) -> None:
        """Each round gathers the pairs that are left, so that a trapped one delays no others."""
        shape, target = self.inputs.real_shape, platform.of_default()
        is_by_site, limit = self.dynamics.sampler is None, np.int32(self.max_steps * self._ticks)
        work = 64 + shape.sites if is_by_site else 8 * shape.sites * (32 + shape.rows)
        width = min(how_many(target.cache, 256 * shape.sites), target.widest)
        width = min(width, how_many(target.memory, 16 * work), len(pairs.clock))
        advance = program(_advance, **platform.compiler_options(target))
        passes = 8 * (shape.sites if is_by_site else 1)

        def one_round(rows: np.ndarray, count: int) -> coupling.Pairs:
            return advance(coupled, jax.tree.map(lambda x: x[rows], pairs), np.int32(passes), limit)

        while True:
            left = due[pairs.goes_on(limit)[due]]
            bar.update(len(due) - len(left))
            if not len(due := left):
                return
            is_slow = passes * width * work >= _WORTH_COMPILING * target.speed
            while is_slow and 8 * max(len(due), target.speed) <= width:
                width //= 8
            fill_in_chunks(pairs, due, width, one_round)
            passes *= (
                2 if passes * max(width, target.speed) * work < _LONGEST_ROUND * target.speed else 1
            )

    @property
    def _ticks(self) -> int:
        """How far one step moves a pair's clock, which counts single updates or proposals."""
        return self.inputs.real_shape.sites if self.dynamics.is_sequential else 1

    @property
    def _chunk(self) -> int:
        """The problems that are on the device at once."""
        shape, target = self.inputs.real_shape, platform.of_default()
        per_problem = 8 * shape.dimensions * (shape.rows + shape.sites)
        each = per_problem + 64 * self.pairs * (shape.sites + 4)
        return max(min(how_many(target.memory, each), self.inputs.size), 1)


@program
@precise
def _start(
    inputs: Inputs,
    positions: Array,
    key: Array,
    alpha: Array,
    dynamics: Dynamics,
    pairs: int,
    goal_within: int | None = None,
) -> tuple[coupling.Coupling, coupling.Pairs, Array]:
    def build() -> tuple[coupling.Coupling, coupling.Pairs, Array]:
        problem, status = whiten(inputs)
        seeds, own = random.problem_seeds(key, positions), alpha.astype(problem.real_dtype)
        return *coupling.start(problem, seeds, own, dynamics, pairs, goal_within), status

    return platform.for_each(build)


@precise
def _advance(
    coupled: coupling.Coupling, pairs: coupling.Pairs, passes: Array, limit: Array
) -> coupling.Pairs:
    return platform.for_each(lambda: coupling.advance(coupled, pairs, passes, limit))
