"""The table and the plots of `jaxmcmc mixing`, by enumeration or by coupling."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import mixing, plotting
from ..chain.hastings import Dynamics
from ..mixing.bottleneck import MAX_EXACT
from ..model.inputs import Inputs
from ..support import tables
from .problems import abridged

Table = dict[str, Any]  # a value for each α, by column

_SHOWN_MINIMA = 10
_SHOWN_ALPHAS = 5
_LONGEST_SHOWN = 1e200  # or the ticks of a logarithmic axis would overflow


class Study(NamedTuple):
    problem: tuple[Any, Any, float]
    alphas: np.ndarray
    inputs: Inputs
    dynamics: Dynamics

    @property
    def model(self) -> dict[str, Any]:
        """The options that the stationary distribution depends on."""
        return {"constellation": self.inputs.constellation, "energy": self.dynamics.scheme.energy}

    @property
    def chain(self) -> dict[str, Any]:
        """Those, and the chain's own, but for its scan."""
        return self.model | {"rule": self.dynamics.scheme.rule, "kernel": self.dynamics.kernel}

    @property
    def shown(self) -> np.ndarray:
        """The places of the values of α that get a curve each."""
        return np.unique(np.linspace(0, len(self.alphas) - 1, _SHOWN_ALPHAS).round().astype(int))

    def of(self, function: Callable[..., Any], **options: Any) -> Any:
        return function(
            *self.problem, self.alphas, scan=self.dynamics.scheme.scan, **self.chain, **options
        )

    def finish_times(self, ax: Any) -> None:
        ax.set_yscale("log")
        plotting.plain_log_ticks(ax)
        title = f"Time against temperature, N = {self.inputs.real_shape.dimensions}"
        plotting.finish(ax, "α", self.dynamics.unit, title)


def by_enumeration(study: Study, axes: Any) -> Table:
    _report_minima(study)
    given, is_tiny = (*study.problem, study.alphas), study.inputs.real_shape.vectors <= MAX_EXACT
    has_bounds = not study.dynamics.is_sequential
    table = {"alpha": study.alphas, "gap": study.of(mixing.spectral_gap)}
    if has_bounds:
        table["gap_bound"] = mixing.gap_upper_bound(*given, **study.chain)
    table["mixing_time"] = study.of(mixing.mixing_time)
    if has_bounds:
        table["mixing_time_bound"] = mixing.mixing_time_lower_bound(*given, **study.chain)
    table["hitting_time"] = study.of(mixing.hitting_time)
    if is_tiny:
        table["bottleneck"] = study.of(mixing.bottleneck_ratio)
    else:
        table["bottleneck_bound"] = study.of(mixing.bottleneck_upper_bound)
    with np.errstate(divide="ignore"):
        table["relaxation_time"] = 1 / table["gap"]
    table["p_optimum"] = mixing.stationary_distribution(*given, **study.model).max(1)
    if is_tiny and has_bounds:
        table["cheeger_low"], table["cheeger_high"] = study.of(mixing.cheeger_bounds)
    note = " Bounds from local minima: gap above, mixing time below." * has_bounds
    print(f"\nTimes count {study.dynamics.unit}.{note}\n")
    _plot_exact(study, table, *axes)
    return table


def by_coupling(study: Study, axes: Any, pairs: int, max_steps: int | None, seed: int) -> Table:
    coupled = study.of(mixing.couple, pairs=pairs, max_steps=max_steps, key=seed)
    times = coupled.meeting_times
    table = {"alpha": study.alphas, "mixing_time_at_most": coupled.mixing_time()}
    with warnings.catch_warnings(action="ignore"):  # that call has said which are unknown
        table["low"], table["high"] = coupled.mixing_time_interval()
        _plot_coupled(study, coupled, table, *axes)
    table["median_meeting"], table["longest_meeting"] = np.median(times, 1), times.max(1)
    table["not_met"], table["lag"] = _not_met(coupled), coupled.lag
    print(
        f"\nTimes count {coupled.unit}. {pairs:,} pairs of coupled chains bound the mixing time "
        "from a uniform start,\nwith a 95% interval. They can miss a rare trap.\n"
    )
    return table


def _not_met(coupled: mixing.Coupled) -> np.ndarray:
    return np.isinf(np.hstack([coupled.meeting_times, np.asarray(coupled.trial_times)])).sum(1)


def _report_minima(study: Study) -> None:
    points = study.inputs.constellation
    minima = mixing.local_minima(*study.problem[:2], constellation=points)
    print(f"Local minima besides the optimum: {len(minima.cost)}")

    def written(x: np.ndarray) -> str:
        return "".join(np.where(x > 0, "+", "-")) if points.name == "bpsk" else abridged(x, ".2f")

    rows = [
        {
            "symbols": written(minima.symbols[k]),
            "cost": f"{minima.cost[k]:.4g}",
            "barrier": f"{minima.barrier[k]:.4g}",
        }
        for k in np.argsort(-minima.barrier)[:_SHOWN_MINIMA]
    ]
    if rows:
        print(f"\n{tables.text(rows)}\n")
    if rows and study.dynamics.kernel is None:
        alpha = mixing.fast_mixing_alpha(*study.problem, **study.model)
        print(f"The fast-mixing criterion (C = 1) asks for alpha >= {alpha:.3g}.")


def _plot_exact(study: Study, table: Table, times: Any, distance: Any) -> None:
    alphas, unit = study.alphas, study.dynamics.unit

    def plot(values: np.ndarray, *style: str, **more: Any) -> None:
        times.plot(alphas, np.where(values < _LONGEST_SHOWN, values, np.nan), *style, **more)

    names = ("relaxation_time", "mixing_time", "hitting_time")
    for name, colour in zip(names, plotting.COLOURS, strict=False):
        plot(table[name], "o-", color=colour, markersize=3, label=name.replace("_", " "))
    if np.any(table.get("gap_bound", 1) < 1):
        bound = 1 / table["gap_bound"].clip(1e-300)
        plot(bound, ":", color="black", label="bound from local minima")
    study.finish_times(times)

    steps = (400 if study.inputs.real_shape.vectors <= 2**10 else 50) // (
        1 if unit == "updates" else 8
    )
    few = study._replace(alphas=alphas[study.shown])
    curves = few.of(mixing.total_variation, steps=steps)
    for alpha, curve, colour in zip(few.alphas, curves, plotting.COLOURS, strict=False):
        distance.plot(curve, color=colour, label=f"α = {alpha:.3g}")
    plotting.finish(distance, unit, "total variation, worst start", "Distance from π")


def _plot_coupled(
    study: Study, coupled: mixing.Coupled, table: Table, times: Any, apart: Any
) -> None:
    alphas, meetings = study.alphas, coupled.meeting_times
    bound, middle = plotting.COLOURS[:2]
    times.plot(
        alphas, table["mixing_time_at_most"], "o-", color=bound, label="bound on the mixing time"
    )
    times.vlines(alphas, table["low"], table["high"], color=bound)
    times.plot(alphas, np.median(meetings, 1), "s-", color=middle, label="median meeting time")
    if (is_open := _not_met(coupled) > 0).any():
        limit = np.full(is_open.sum(), coupled.max_steps)
        times.plot(
            alphas[is_open], limit, "^", color="grey", label="some pairs had not met by then"
        )
    study.finish_times(times)

    steps = np.unique(np.geomspace(1, min(max(meetings.max(), 2), coupled.max_steps), 200).round())
    for at, colour in zip(study.shown, plotting.COLOURS, strict=False):
        met = np.searchsorted(np.sort(meetings[at]), steps, "right") / meetings.shape[1]
        apart.semilogx(steps, 1 - met, color=colour, label=f"α = {alphas[at]:.3g}")
    plotting.finish(apart, coupled.unit, "share of pairs that have not met", "Meeting times")
