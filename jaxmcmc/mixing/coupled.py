"""An upper bound on the distance from π at any size, from when two coupled chains meet.

With the lag L and the meeting time τ, the distance after t steps is at most E[max(0, ⌈(τ − t)/L⌉)],
by Biswas, Jacob and Vanetti (2019). Their τ also counts the L steps that one chain runs alone.

Two chains from uniform starts may meet at once, in a state of no mass, while the leading one finds
the mass so seldom that no pair shows it. So trial pairs, in which one chain starts at the best
vector that a detector finds, set the lag.
"""

import dataclasses
import warnings
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Float, Int

from ..detectors.beam_gibbs import BeamGibbs
from ..detectors.detect import detect_quietly
from ..detectors.exhaustive import Exhaustive
from ..kernels.checking import refuse_false_density
from ..support.arrays import as_real
from ..support.checks import check_result, fraction, whole_number
from ..support.intervals import mean_count_interval
from . import figures
from .analysis import ChainOptions, checked_chain, refuse_traced
from .meetings import MAX_PAIRS, Race

_LOW, _ESTIMATE, _HIGH = range(3)
_TRIAL_PAIRS = 32
_MOST_ENUMERATED = 2**16


@dataclasses.dataclass(frozen=True)
class Coupled:
    """What `couple` found. `...` stands for any axis of α, and then the batch's.

    Attributes:
        meeting_times: The steps that each pair ran together until it met, `[..., pairs]`. It is
            infinite for a pair that had not met after `max_steps`, and NaN for a bad problem.
        lag: The steps that the first chain of each pair ran ahead before that, `[...]`.
        max_steps: The steps after which a pair was given up.
        unit: What a step is: "updates", "sweeps" or "proposals".
        trial_times: The meeting times of 32 other pairs, without a lag, in which one chain
            starts at the best vector found, `[..., trial pairs]`. It is None for a lag of 0.
        alpha: The temperature, one value or several.
    """

    meeting_times: Float[np.ndarray, "... pairs"]
    lag: Int[np.ndarray, "..."]
    max_steps: int
    unit: str
    trial_times: Float[np.ndarray, "... trials"] | None = None
    alpha: Float[np.ndarray, "..."] = dataclasses.field(default_factory=lambda: np.ones(()))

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

    def plot(self, ax: Any = None, label: str = "chain") -> Any:
        """Draw `total_variation` with its band. Each α has a curve, the mean over the problems.

        A bound that is unknown counts as 1, with the warning of `total_variation`.

        Args:
            ax: The Matplotlib axes, which may show other chains. By default they are new ones.
            label: The chain's name in the legend.

        Returns:
            The axes.
        """
        (times,) = figures.by_problem(self.alpha, self.meeting_times)
        steps = figures.steps_up_to(min(times.max(), self.max_steps))
        ends = np.nan_to_num(self._at(steps, self._known()), nan=1)[[_ESTIMATE, _LOW, _HIGH]]
        bands = np.stack(figures.by_problem(self.alpha, self.meeting_times, *ends)[1:])
        words = self.unit, figures.DISTANCE, "upper bound by coupling"
        return figures.plot_chain(ax, label, self.alpha, steps, bands, *words)

    def _known(self) -> Float[np.ndarray, "... pairs"]:
        """The meeting times, with NaN for every problem that has no bound."""
        times = self.meeting_times.astype(float)
        if np.any(self.lag == 0):
            raise ValueError("lag = 0 gives meeting times and no bound; call couple with a lag")
        unmet = np.isinf(times).sum(-1) + np.isinf(self._trials).sum(-1)
        if (is_open := unmet > 0).any():
            warnings.warn(
                f"{is_open.sum()} of {is_open.size} bounds are unknown, and so NaN, because "
                f"{unmet.sum():,} pairs had not met after max_steps = {self.max_steps:,} "
                f"{self.unit}. The chain may be trapped: raise max_steps or alpha",
                RuntimeWarning,
                stacklevel=3,
            )
        times[is_open] = np.nan
        return times

    @property
    def _trials(self) -> Float[np.ndarray, "... trials"]:
        """The `trial_times`, or else those of one pair that met at once."""
        none = np.zeros((*self.meeting_times.shape[:-1], 1))
        return none if self.trial_times is None else self.trial_times

    def _bound(self, times: np.ndarray, step: Any) -> Float[np.ndarray, "3 ..."]:
        """The bound after `step` steps, between the ends of its interval."""
        step, lag = np.expand_dims(step, -1), np.expand_dims(self.lag, -1)
        lags = np.ceil((times - step) / lag).clip(min=0)
        low, high = mean_count_interval(lags)
        # A lag that the caller chose too short cannot see the trial pairs that outlast it.
        is_unseen = self._trials > step + lag
        return np.clip([low, lags.mean(-1), high], is_unseen.mean(-1), 1)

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
        """The least step at which that `end` of `_bound` is at most ε, by bisection."""

        def is_mixed(step: Any) -> Any:
            return self._bound(times, step)[end] <= epsilon

        last, last_trial = times.max(-1), self._trials.max(-1) - self.lag
        late: Any = np.maximum(last, last_trial)
        late = np.nan_to_num(late, posinf=0)
        early = np.full_like(late, -1)
        while (late - early > 1).any():
            middle = np.ceil((early + late) / 2)
            is_late, before = is_mixed(middle), np.minimum(middle, late - 1)
            early, late = np.where(is_late, early, before), np.where(is_late, middle, late)
        first = np.where(is_mixed(late), abs(late), np.inf)  # never −0
        return np.where(np.isnan(last), np.nan, first)[()]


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
    **options: Unpack[ChainOptions],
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
        lag: The steps that one chain of a pair runs ahead. By default it is the longest of
            `Coupled.trial_times`, for each problem. 0 gives plain meeting times, and no bound.
        max_steps: The steps after which a pair is given up. The default is 5,000 sweeps or
            proposals.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        A `Coupled`, with the meeting times and the bounds that follow from them.

    Raises:
        ValueError: If a kernel's `log_proposal` is not the density of its `propose`.

    Examples:
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> coupled = couple(y, h, 0.1, alpha=3)
        >>> coupled.meeting_times.shape, bool(coupled.mixing_time(0.25) < 10)
        ((256,), True)
    """
    refuse_traced(y, h, noise_var, alpha, options, key)
    inputs, dynamics = checked_chain(y, h, noise_var, options)
    pairs = whole_number("pairs", pairs, 1, MAX_PAIRS)
    race = Race.of(inputs, dynamics, alpha, key, pairs, max_steps)
    lag = None if lag is None else race.checked_steps("lag", lag, 0)
    refuse_false_density(dynamics.kernel, inputs, race.alphas)
    trials = None if lag == 0 else _trial_times(race)
    if lag is None and trials is not None:
        lags = np.where(np.isfinite(trials), trials, 0).max(-1).clip(min=1).astype(int)
    else:
        lags = np.full(race.shape, lag)[()]
    times, status = race.run(lags)
    race.warn_about(status)
    return Coupled(times, lags, race.max_steps, dynamics.unit, trials, race.alphas)


def _trial_times(race: Race) -> Float[np.ndarray, "... trials"]:
    inputs = race.inputs
    is_small = inputs.real_shape.vectors <= _MOST_ENUMERATED
    best = detect_quietly(Exhaustive() if is_small else BeamGibbs(), inputs).symbols
    from_best = dataclasses.replace(inputs, arrays=inputs.arrays | {"init": best})
    key, pairs = jax.random.fold_in(race.key, 1), max(race.pairs, _TRIAL_PAIRS)
    trial = dataclasses.replace(race, inputs=from_best, key=key, pairs=pairs)
    return trial.run(0, _TRIAL_PAIRS)[0]
