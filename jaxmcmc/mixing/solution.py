"""How long a chain takes to find a given vector, by running it."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ..chain.hastings import Dynamics
from ..chain.kernel import Kernel
from ..detectors.diagnostics import with_constellation
from ..model.inputs import Inputs
from ..support.checks import fraction
from ..support.intervals import quantile_interval
from .batching import refuse_traced
from .meetings import Race, checked_pairs


@dataclasses.dataclass(frozen=True)
class TimeToSolution:
    """What `time_to_solution` found. `...` stands for any axis of α, and then the batch's.

    A time past `max_steps` is infinite, and those of a bad problem are NaN.

    Attributes:
        steps: The steps after which the given share of the runs had found the vector, `[...]`.
        low: The lower end of its 95% interval, `[...]`. It is at most `max_steps`.
        high: The upper end, `[...]`. It is also infinite if there were too few runs.
        hitting_times: When each run first found the vector, `[..., runs]`.
        unit: What a step is: "updates", "sweeps" or "proposals".
    """

    steps: Float[np.ndarray, "..."]
    low: Float[np.ndarray, "..."]
    high: Float[np.ndarray, "..."]
    hitting_times: Float[np.ndarray, "... runs"]
    unit: str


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
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    scan: str = "random",
    rule: str = "gibbs",
    kernel: Kernel | None = None,
) -> TimeToSolution:
    """The steps after which a chain from a uniform start has found a vector, with a given chance.

    As for the detectors, a state within a sweep and a refused proposal count as found.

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
            The default is 5,000 sweeps or proposals.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        scan: "random", or "sequential", whose step is a whole sweep.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        A `TimeToSolution`.

    Examples:
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> found = time_to_solution(y, h, 0.1, 3, symbols=[1, -1])
        >>> bool(found.low <= found.steps <= found.high < 100)
        True
    """
    dynamics, probability = (
        Dynamics(energy, scan, rule, kernel),
        fraction("probability", probability),
    )
    refuse_traced(y, h, noise_var, alpha, symbols, constellation, prior, dynamics, key)
    inputs = _with_goal(
        with_constellation(y, h, noise_var, constellation, prior=prior, symbols=symbols)
    )
    race = Race.of(inputs, alpha, dynamics, key, runs := checked_pairs("runs", runs), max_steps)
    times = dataclasses.replace(race, has_goal=True).run(lag=0)
    steps, low, high = quantile_interval(times, probability)
    if (is_open := np.isinf(steps)).any():
        warnings.warn(
            f"{is_open.sum()} of {is_open.size} times are infinite, because too many of their runs "
            f"had not found the vector after max_steps = {race.max_steps:,} {dynamics.unit}",
            RuntimeWarning,
            stacklevel=2,
        )
    return TimeToSolution(steps, np.minimum(low, race.max_steps), high, times, dynamics.unit)


def _with_goal(inputs: Inputs) -> Inputs:
    """A goal is given as `init`. Rounding it to the constellation would hide a wrong scale."""
    if "symbols" not in inputs.arrays:
        raise ValueError("symbols must be the vector to find, [..., tx]; got None")
    symbols, points = inputs.arrays["symbols"], inputs.constellation
    nearest = points.symbols(points.indices(symbols), inputs.arrays["noise_var"].dtype)
    if (is_off := np.asarray(abs(nearest - symbols) > points.least_distance / 100)).any():
        got = np.asarray(symbols)[is_off][0]
        raise ValueError(f"symbols must be points of the constellation; got {got:.4g}")
    return dataclasses.replace(inputs, arrays=inputs.without("symbols").arrays | {"init": symbols})
