"""How far a chain's states are from the posterior, from many runs. It needs no density."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import betaincinv

from ..chain import stepwise
from ..chain.own_code import own_trace
from ..engine import platform, random
from ..engine.loops import scan_to_stops
from ..engine.programs import for_own_code, program
from ..engine.tiles import how_many
from ..model.inputs import Inputs
from ..support.arrays import as_alpha, as_key, as_numbers
from ..support.checks import check_result, step_counts, whole_number
from ..support.progress import progress_bar
from . import figures
from .analysis import VECTORS, Analysis, ChainOptions, checked_chain, refuse_traced
from .exact import Space
from .spectral import stationary_distribution
from .traces import for_stepping


@dataclasses.dataclass(frozen=True)
class SampledDistance:
    """What `sampled_distance` found. `...` stands for the batch's axes. A bad problem has NaN.

    Attributes:
        steps: The numbers of steps, in ascending order, `[time]`.
        distance: The total variation between the runs' histogram and the posterior, `[..., time]`.
            Sampling noise raises it, the more so the more states are likely.
        low: The lower end of a 95% interval for the true distance, which allows for that.
        high: The upper end.
        unit: What a step is: "sweeps", "proposals" or "steps".
        alpha: The chain's temperature.
    """

    steps: Int[np.ndarray, " time"]
    distance: Float[np.ndarray, "... time"]
    low: Float[np.ndarray, "... time"]
    high: Float[np.ndarray, "... time"]
    unit: str
    alpha: Float[np.ndarray, ""]

    def plot(self, ax: Any = None, label: str = "chain") -> Any:
        """Draw the distance with its band from the first step on, as a mean over the problems.

        Args:
            ax: The Matplotlib axes, which may show other chains. By default they are new ones.
            label: The chain's name in the legend.

        Returns:
            The axes.
        """
        bands = np.stack(figures.by_problem(self.alpha, self.distance, self.low, self.high))
        words = self.unit, figures.DISTANCE, "sampled against the posterior"
        return figures.plot_chain(ax, label, self.alpha, self.steps, bands, *words)


def sampled_distance(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    steps: Any,
    *,
    runs: int = 16384,
    symbols: Any = None,
    key: Any = 0,
    **options: Unpack[ChainOptions],
) -> SampledDistance:
    """The distance of any chain's states from the posterior, for up to 2²⁶ states.

    The posterior is that at α = 1, whatever the chain's α.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The chain's temperature, a number.
        steps: A list of step counts, or one number for every count up to it. A step of the Gibbs
            chain is a sweep, in either scan. A sampler's `progress` runs over the greatest.
        runs: The independent chains for each problem.
        symbols: Their first state, `[..., tx]`. By default each is uniform.
        key: A JAX key or an integer seed.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        A `SampledDistance`.

    Examples:
        >>> import jaxmcmc as jm
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> found = sampled_distance(y, h, 1, 1, [0, 50], kernel=jm.kernels.Klein())
        >>> found.distance.round(1).tolist()
        [0.6, 0.0]
    """
    refuse_traced(y, h, noise_var, alpha, symbols, options, key)
    inputs, dynamics = checked_chain(y, h, noise_var, options, init=symbols)
    analysis = Analysis(inputs, dynamics, np.asarray(as_alpha(alpha, max_rank=0)))
    VECTORS.check(analysis.space)
    stops, runs = np.unique(step_counts(steps, random.MAX_UPDATES)), whole_number("runs", runs, 2)
    check_result(8 * runs * len(stops), "runs or steps")
    found, status = analysis.empty_result(3, len(stops)), np.zeros(inputs.batch_shape, np.int32)
    given = {"y": (y, 1), "h": (h, 2), "noise_var": (noise_var, 0), "symbols": (symbols, 1)}
    given["prior"] = options.get("prior"), 2
    chain = for_stepping(options, inputs, dynamics) | {"alpha": alpha, "steps": int(stops[-1])}

    with progress_bar(inputs.size, "mixing", " problems", delay=2) as bar:
        for number, place in enumerate(np.ndindex(inputs.batch_shape)):
            one = {name: _at(name, *x, inputs, place) for name, x in given.items()}
            own_key = jax.random.fold_in(as_key(key), number)
            states, status[place] = _states(analysis, chain | one, stops, runs, own_key)
            found[place] = np.nan if status[place] else _distances(states, _posterior(one, inputs))
            bar.update()
    analysis.warn_about(status)
    unit = "sweeps" if dynamics.sampler is None else dynamics.unit
    distance, low, high = np.moveaxis(found, -2, 0)
    return SampledDistance(stops, distance, low, high, unit, analysis.alphas)


def _at(name: str, given: Any, rank: int, inputs: Inputs, place: tuple[int, ...]) -> Any:
    """One problem's part of an argument, whose last `rank` axes are its own."""
    if given is None:
        return None
    x = np.asarray(as_numbers(name, given))
    return np.broadcast_to(x, inputs.batch_shape + x.shape[x.ndim - rank :])[place]


def _posterior(one: dict[str, Any], inputs: Inputs) -> Float[np.ndarray, " states"]:
    problem = one["y"], one["h"], one["noise_var"]
    return stationary_distribution(
        *problem, 1, constellation=inputs.constellation, prior=one["prior"]
    )


def _states(
    analysis: Analysis, chain: dict[str, Any], stops: np.ndarray, runs: int, key: Array
) -> tuple[Int[np.ndarray, "time runs"], int]:
    """The number of each run's state at each stop, and the problem's status."""
    shape, target = analysis.inputs.real_shape, platform.of_default()
    each = 64 * shape.dimensions * (shape.rows + shape.levels) + 8 * len(stops)
    width = min(how_many(target.memory, each), target.widest, runs)
    chain = chain | {"y": np.broadcast_to(chain["y"], (width, len(chain["y"])))}
    parts = []
    with for_own_code(own_trace(analysis.dynamics, analysis.inputs)):
        for part in range(-(-runs // width)):
            first = stepwise.init(**chain, key=jax.random.fold_in(key, part))
            parts.append(_walk(first, tuple(stops.tolist()), analysis.space))
    return np.hstack([x for x, _ in parts])[:, :runs], max(int(x.max()) for _, x in parts)


@program
def _walk(first: stepwise.ChainState, stops: tuple[int, ...], space: Space) -> tuple[Array, Array]:
    def number(state: stepwise.ChainState) -> Array:
        return space.numbers(stepwise.level_indices(state))

    last, numbers = platform.for_each(
        lambda: scan_to_stops(lambda _, state: stepwise.step(state), first, stops, number)
    )
    return numbers, jnp.max(last.status)


def _distances(
    states: Int[np.ndarray, "time runs"], posterior: Float[np.ndarray, " states"]
) -> Float[np.ndarray, "3 time"]:
    """The distance is the greatest excess of any set's share over its posterior mass.

    So the histogram's is at least the excess that it shows for the true worst set, which gives the
    upper end. For the lower, half of the runs choose a set, and the others measure its share.
    """

    def excess(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen, counts = np.unique(some, return_counts=True)
        return seen, counts / len(some) - posterior[seen]

    def at_one_time(runs: np.ndarray) -> tuple[float, float, float]:
        distance, (choosing, measuring) = excess(runs)[1].clip(0).sum(), np.array_split(runs, 2)
        seen, surplus = excess(choosing)
        hits = np.isin(measuring, chosen := seen[surplus > 0]).sum()
        least = betaincinv(hits, len(measuring) - hits + 1, 0.025) if hits else 0
        low = np.clip(least - posterior[chosen].sum(), 0, distance)
        return distance, low, min(distance + 0.98 / np.sqrt(len(runs)), 1)  # 1.96 times ½

    return np.transpose([at_one_time(runs) for runs in states])
