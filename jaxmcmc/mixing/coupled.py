"""An upper bound on the distance from π at any size, from when two coupled chains meet.

With the lag L and the meeting time τ, the distance after t steps is at most E[max(0, ⌈(τ − t)/L⌉)],
by Biswas, Jacob and Vanetti (2019). Their τ also counts the L steps that one chain runs alone.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..chain.dynamics import Dynamics
from ..chain.kernel import Kernel
from ..diagnostics.assumed import with_constellation
from ..support.arrays import as_real
from ..support.checks import check_result, fraction
from ..support.intervals import mean_count_interval
from .batching import refuse_traced
from .meetings import Race, checked_pairs

_LOW, _ESTIMATE, _HIGH = range(3)


@dataclasses.dataclass(frozen=True)
class Coupled:
    """What `couple` found. `...` stands for any axis of α, and then the batch's.

    Attributes:
        meeting_times: The steps that each pair ran together until it met, `[..., pairs]`. It is
            infinite for a pair that had not met after `max_steps`, and NaN for a bad problem.
        lag: The steps that the first chain of each pair ran ahead before that, `[...]`.
        max_steps: The steps after which a pair was given up.
        unit: What a step is: "updates", "sweeps" or "proposals".
    """

    meeting_times: Float[np.ndarray, "... pairs"]
    lag: Int[np.ndarray, "..."]
    max_steps: int
    unit: str

    def total_variation(self, steps: Any) -> Float[np.ndarray, "... steps"]:
        """An estimated upper bound on the distance from π, for a chain from a uniform start.

        Args:
            steps: A list of step counts, or one.

        Returns:
            The bound, `[..., len(steps)]`. It is NaN, with a warning, if a pair has not met.
        """
        return self._at(steps, self._known())[_ESTIMATE]

    def total_variation_interval(
        self, steps: Any
    ) -> tuple[Float[np.ndarray, "... steps"], Float[np.ndarray, "... steps"]]:
        """The 95% interval for the sampling error of `total_variation`.

        Args:
            steps: A list of step counts, or one.

        Returns:
            Its lower and its upper end, each `[..., len(steps)]`.
        """
        low, _, high = self._at(steps, self._known())
        return low, high

    def mixing_time(self, epsilon: float = 0.25) -> Float[np.ndarray, "..."]:
        """An estimated upper bound on the mixing time from a uniform start.

        Args:
            epsilon: The total variation distance that counts as mixed.

        Returns:
            The least number of steps at which `total_variation` is at most ε, `[...]`. It is NaN,
            with a warning, if a pair has not met.
        """
        return self._first_below(fraction("epsilon", epsilon), self._known(), _ESTIMATE)

    def mixing_time_interval(
        self, epsilon: float = 0.25
    ) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        """The 95% interval for the sampling error of `mixing_time`.

        Args:
            epsilon: The total variation distance that counts as mixed.

        Returns:
            Its lower and its upper end, each `[...]`. The upper one is infinite if there are too
            few pairs for this ε.
        """
        epsilon, known = fraction("epsilon", epsilon), self._known()
        return self._first_below(epsilon, known, _LOW), self._first_below(epsilon, known, _HIGH)

    def _known(self) -> Float[np.ndarray, "... pairs"]:
        """The meeting times, with NaN for every problem that has no bound."""
        times = self.meeting_times
        if np.any(self.lag == 0):
            raise ValueError("lag = 0 gives meeting times and no bound; call couple with a lag")
        if (is_open := np.isinf(times).any(-1)).any():
            warnings.warn(
                f"{is_open.sum()} of {is_open.size} bounds are unknown, and so NaN, because "
                f"{np.isinf(times).sum():,} pairs had not met after max_steps = {self.max_steps:,} "
                f"{self.unit}. The chain may be trapped: raise max_steps or alpha",
                RuntimeWarning,
                stacklevel=3,
            )
        return np.where(is_open[..., None], np.nan, times)

    def _bound(self, times: np.ndarray, step: Any) -> Float[np.ndarray, "3 ..."]:
        """With the ends of its interval on either side."""
        lags = np.ceil((times - np.asarray(step)[..., None]) / np.asarray(self.lag)[..., None])
        low, high = mean_count_interval(lags := np.maximum(lags, 0))
        return np.minimum([low, lags.mean(-1), high], 1)

    def _at(self, steps: Any, times: np.ndarray) -> Float[np.ndarray, "3 ... steps"]:
        steps = np.asarray(as_real("steps", steps))
        if steps.ndim > 1 or not np.all((steps >= 0) & (steps == np.floor(steps))):
            raise ValueError(f"steps must be a list of whole numbers from 0; got {steps}")
        check_result(24 * steps.size * np.size(self.lag), "steps")
        bounds = np.empty((3, *times.shape[:-1], *steps.shape))
        for at, step in np.ndenumerate(steps):
            bounds[..., *at] = self._bound(times, step)
        return bounds

    def _first_below(self, epsilon: float, times: np.ndarray, end: int) -> Any:
        """By bisection, as the bound never rises."""
        late = np.nan_to_num(last := times.max(-1))
        early = np.full_like(late, -1)
        while (late - early > 1).any():
            middle = np.ceil((early + late) / 2)
            is_mixed = self._bound(times, middle)[end] <= epsilon
            early, late = (
                np.where(is_mixed, early, np.minimum(middle, late - 1)),
                np.where(is_mixed, middle, late),
            )
        late = np.where(self._bound(times, late)[end] <= epsilon, late, np.inf)
        return np.where(np.isnan(last), np.nan, np.abs(late))[()]  # never −0


def couple(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    pairs: int = 256,
    key: Any = 0,
    lag: int | None = None,
    max_steps: int | None = None,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    scan: str = "random",
    rule: str = "gibbs",
    kernel: Kernel | None = None,
) -> Coupled:
    """Run pairs of coupled chains until they meet, which bounds the mixing time at any size.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        pairs: The pairs for each problem and α. A trap that holds a share p of the starts is missed
            with the probability (1 − p)^pairs or less.
        key: A JAX key or an integer seed.
        lag: The steps that one chain of a pair runs ahead. By default it is the longest meeting
            time of 32 other pairs, for each problem. 0 gives plain meeting times, and no bound.
        max_steps: The steps after which a pair is given up. The default is 5,000 sweeps or
            proposals.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        scan: "random", or "sequential", whose step is a whole sweep.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        A `Coupled`, with the meeting times and the bounds that follow from them.

    Examples:
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> coupled = couple(y, h, 0.1, alpha=3)
        >>> coupled.meeting_times.shape, bool(coupled.mixing_time(0.25) < 10)
        ((256,), True)
    """
    dynamics = Dynamics(energy, scan, rule, kernel)
    refuse_traced(y, h, noise_var, alpha, constellation, prior, dynamics, key)
    inputs = with_constellation(y, h, noise_var, constellation, prior=prior)
    race = Race.of(inputs, alpha, dynamics, key, checked_pairs("pairs", pairs), max_steps)
    lag = None if lag is None else race.checked_steps("lag", lag, 0)
    return Coupled(*race.run(lag), race.max_steps, dynamics.unit)
