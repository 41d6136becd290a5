"""`jaxmcmc mixing`: a table and plots of one chain on one problem, by enumeration or coupling."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import channels, mixing, plotting
from ..chain.hastings import Dynamics
from ..channels.transmission import default_size
from ..detectors.diagnostics import with_constellation
from ..detectors.named import with_kernel
from ..mixing.bottleneck import MAX_EXACT
from ..mixing.times import POWERS
from ..model.inputs import Inputs
from ..model.modulation import Modulation, as_modulation, stream_count
from ..model.status import Status
from ..support import tables
from ..support.arrays import as_alpha
from ..support.checks import whole_number
from ..support.progress import silenced
from .chains import refuse_options_of_others
from .common import modulation_from, output_folder, refuse_unused
from .problems import abridged, problems_from

_Columns = dict[str, Any]  # a value for each α, by column

_SHOWN_MINIMA = 10
_SHOWN_ALPHAS = 5
_LONGEST_SHOWN = 1e200  # or the ticks of a logarithmic axis would overflow


class _Setup(NamedTuple):
    """A chain on a problem, at several values of α."""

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
        """The options of `model` and of the chain, except the scan, which bounds do not take."""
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


def run(options: Namespace) -> None:
    dynamics = _dynamics(options)
    points = None if options.modulation is None else modulation_from(options)
    problem = _problem(options, points or as_modulation("bpsk"))
    inputs = with_constellation(*problem, points)
    states = inputs.real_shape.vectors
    is_exact = states <= POWERS.limit and options.pairs is None
    if is_exact:
        refuse_unused(options, ("max_steps",), "on an exact analysis; --pairs asks for coupling")
    usual = np.geomspace(0.5, 8, 13 if states <= 2**10 else 3).round(3) if is_exact else [1, 2, 4]
    setup = _Setup(problem, np.unique(as_alpha(options.alpha or usual)), inputs, dynamics)
    folder = output_folder(options, ["mixing.csv", picture := f"mixing.{options.format}"])

    with silenced(options.quiet), plotting.for_format(options.format):
        figure, axes = plotting.new_figure(columns=2)
        table = _by_enumeration(setup, axes) if is_exact else _by_coupling(setup, axes, options)
        plotting.save(figure, folder / picture)
    rows = [{name: float(table[name][k]) for name in table} for k in range(len(setup.alphas))]
    print(tables.text([{name: f"{value:.4g}" for name, value in row.items()} for row in rows]))
    tables.write_csv(folder / "mixing.csv", rows)
    print(f"\nWrote mixing.csv and {picture} in {folder}")


def _dynamics(options: Namespace) -> Dynamics:
    name = options.detector
    refuse_options_of_others(options, [name])
    if name == "gibbs":
        return Dynamics(
            options.energy or "squared", options.scan or "random", options.rule or "gibbs"
        )
    refuse_unused(options, ("energy", "scan", "rule"), "without --detector gibbs")
    return Dynamics(kernel=with_kernel(name, options.spread, options.step_size).kernel)


def _problem(options: Namespace, points: Modulation) -> tuple[Any, Any, float]:
    if options.file is None:
        refuse_unused(options, ("var", "y_var", "noise_var", "axes", "index"), "without a FILE")
        usual = stream_count(points) or max(8 // points.bits_per_symbol, 2)
        rx, tx = default_size(options.rx, options.tx or (None if options.rx else usual), points)
        snr_db = 10 if options.snr is None else options.snr
        channel = channels.Gaussian(rx, tx, points.is_complex)
        sent = channels.transmit(channel, snr_db, 1, points, options.seed)
        print(f"A random {rx} × {tx} problem at {snr_db:g} dB, seed {options.seed}.")
        y, h, noise_var = np.asarray(sent.y[0]), np.asarray(sent.h[0]), float(sent.noise_var)
    else:
        refuse_unused(options, ("tx", "rx", "snr"), "with a FILE")
        reading = problems_from(options)
        if options.index is None and reading.size > 1:
            raise ValueError(f"the file holds {reading.size:,} problems; choose one with --index")
        index = whole_number("--index", options.index or 0, 0, reading.size - 1)
        y, h, noise_var = reading.problem(index)
    if not (np.isfinite(y).all() and np.isfinite(h).all()):
        raise ValueError(Status.NONFINITE_INPUT.message)
    if not 0 <= noise_var < np.inf:
        raise ValueError(Status.INVALID_NOISE.message)
    return y, h, noise_var


def _by_enumeration(setup: _Setup, axes: Any) -> _Columns:
    _report_minima(setup)
    given, is_tiny = (*setup.problem, setup.alphas), setup.inputs.real_shape.vectors <= MAX_EXACT
    has_bounds = not setup.dynamics.is_sequential
    table = {"alpha": setup.alphas, "gap": setup.of(mixing.spectral_gap)}
    if has_bounds:
        table["gap_bound"] = mixing.gap_upper_bound(*given, **setup.chain)
    table["mixing_time"] = setup.of(mixing.mixing_time)
    if has_bounds:
        table["mixing_time_bound"] = mixing.mixing_time_lower_bound(*given, **setup.chain)
    table["hitting_time"] = setup.of(mixing.hitting_time)
    if is_tiny:
        table["bottleneck"] = setup.of(mixing.bottleneck_ratio)
    else:
        table["bottleneck_bound"] = setup.of(mixing.bottleneck_upper_bound)
    with np.errstate(divide="ignore"):
        table["relaxation_time"] = 1 / table["gap"]
    table["p_optimum"] = mixing.stationary_distribution(*given, **setup.model).max(1)
    if is_tiny and has_bounds:
        table["cheeger_low"], table["cheeger_high"] = setup.of(mixing.cheeger_bounds)
    note = " Bounds from local minima: gap above, mixing time below." if has_bounds else ""
    print(f"\nTimes count {setup.dynamics.unit}.{note}\n")
    _plot_exact(setup, table, *axes)
    return table


def _by_coupling(setup: _Setup, axes: Any, options: Namespace) -> _Columns:
    pairs = options.pairs or 256
    coupled = setup.of(mixing.couple, pairs=pairs, max_steps=options.max_steps, key=options.seed)
    times = coupled.meeting_times
    table = {"alpha": setup.alphas, "mixing_time_at_most": coupled.mixing_time()}
    with warnings.catch_warnings(action="ignore"):  # `mixing_time` has just warned
        table["low"], table["high"] = coupled.mixing_time_interval()
        table["median_meeting"], table["longest_meeting"] = np.median(times, 1), times.max(1)
        table["not_met"] = np.isinf(np.hstack([times, np.asarray(coupled.trial_times)])).sum(1)
        table["lag"] = coupled.lag
        _plot_coupled(setup, coupled, table, *axes)
    print(
        f"\nTimes count {coupled.unit}. {pairs:,} pairs of coupled chains bound the mixing time "
        "from a uniform start,\nwith a 95% interval. They can miss a rare trap.\n"
    )
    return table


def _report_minima(setup: _Setup) -> None:
    points = setup.inputs.constellation
    minima = mixing.local_minima(*setup.problem[:2], constellation=points)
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
    if rows and setup.dynamics.kernel is None:
        alpha = mixing.fast_mixing_alpha(*setup.problem, **setup.model)
        print(f"The fast-mixing criterion (C = 1) asks for alpha >= {alpha:.3g}.")


def _plot_exact(setup: _Setup, table: _Columns, times: Any, distance: Any) -> None:
    alphas, unit = setup.alphas, setup.dynamics.unit

    def plot(values: np.ndarray, *style: str, **more: Any) -> None:
        times.plot(alphas, np.where(values < _LONGEST_SHOWN, values, np.nan), *style, **more)

    names = ("relaxation_time", "mixing_time", "hitting_time")
    for name, colour in zip(names, plotting.COLOURS, strict=False):
        plot(table[name], "o-", color=colour, markersize=3, label=name.replace("_", " "))
    if np.any(table.get("gap_bound", 1) < 1):
        bound = 1 / table["gap_bound"].clip(1e-300)
        plot(bound, ":", color="black", label="bound from local minima")
    setup.finish_times(times)

    updates = 400 if setup.inputs.real_shape.vectors <= 2**10 else 50
    steps = updates if unit == "updates" else updates // 8
    few = setup._replace(alphas=alphas[setup.shown])
    curves = few.of(mixing.total_variation, steps=steps)
    for alpha, curve, colour in zip(few.alphas, curves, plotting.COLOURS, strict=False):
        distance.plot(curve, color=colour, label=f"α = {alpha:.3g}")
    plotting.finish(distance, unit, "total variation, worst start", "Distance from π")


def _plot_coupled(
    setup: _Setup, coupled: mixing.Coupled, table: _Columns, times: Any, apart: Any
) -> None:
    alphas, meetings = setup.alphas, coupled.meeting_times
    bound, middle = plotting.COLOURS[:2]
    times.plot(
        alphas, table["mixing_time_at_most"], "o-", color=bound, label="bound on the mixing time"
    )
    times.vlines(alphas, table["low"], table["high"], color=bound)
    times.plot(alphas, table["median_meeting"], "s-", color=middle, label="median meeting time")
    if (is_open := table["not_met"] > 0).any():
        limit = np.full(is_open.sum(), coupled.max_steps)
        times.plot(
            alphas[is_open], limit, "^", color="grey", label="some pairs had not met by then"
        )
    setup.finish_times(times)

    steps = np.unique(np.geomspace(1, min(max(meetings.max(), 2), coupled.max_steps), 200).round())
    for at, colour in zip(setup.shown, plotting.COLOURS, strict=False):
        met = np.searchsorted(np.sort(meetings[at]), steps, "right") / meetings.shape[1]
        apart.semilogx(steps, 1 - met, color=colour, label=f"α = {alphas[at]:.3g}")
    plotting.finish(apart, coupled.unit, "share of pairs that have not met", "Meeting times")
