"""What a run measured, as users see it: rows of rates and intervals, and their table."""

import dataclasses
import html
from typing import Any

from ..support import tables
from ..support.checks import fraction
from ..support.intervals import ber_interval, information_interval
from ..support.names import STATS
from ..support.tables import RATES, level_axis
from . import system
from .checkpoint import BLOCKS, Checkpoint, Point, kind_of
from .crossing import crossings
from .system import options_by_series, system_columns

Row = dict[str, Any]
# They came after the first columns, whose order programs may rely on.
_LATER = ("prior_information", "ser_low", "ser_high", "ver", "ver_low", "ver_high")


def rows_of(run: Checkpoint) -> list[Row]:
    """As users get them, with the system's columns."""
    system = system_columns(run.settings)
    return [
        {name: value for name, value in row.items() if name != "entry"}
        | {name: value for name, value in system.items() if name not in row or name == "entry"}
        for row in measured_rows(run)
    ]


def measured_rows(run: Checkpoint) -> list[Row]:
    """For tables and curves, where a link's own settings could pass for our columns.

    Each has its detector's options in "entry".
    """
    points = [point for point in run.points if point.trials]
    points.sort(key=lambda point: (point.snr_db, point.prior_information or 0))
    counted = [x for x in STATS if any(x in work for point in points for work in point.work)]
    has_steps = any("steps" in series for series in run.series)
    options = options_by_series(run.settings, run.series)

    def whole(index: int, point: Point) -> Row:
        row = row_of(run, index, point)
        is_early = run.settings.get("ml_bound")
        later = {x: row.pop(x) for x in _LATER if x in row and not (x == "ver" and is_early)}
        row |= {"steps": run.series[index].get("steps")} if has_steps else {}
        row |= {name: point.mean_work(index, name) for name in counted} | later
        return row | {"entry": options[index]}

    return [whole(index, point) for index in range(len(run.series)) for point in points]


def row_of(run: Checkpoint, index: int, point: Point) -> Row:
    return (_of_blocks if kind_of(run.settings) is BLOCKS else _of_vectors)(run, index, point)


def _of_vectors(run: Checkpoint, index: int, point: Point) -> Row:
    series, trials, settings = run.series[index], point.trials, run.settings
    errors, squares, symbol_errors, vector_errors, doubtful, *ml = point.counts[index]
    tx, bits = settings["tx"], settings["bits_per_vector"]
    # The squares of a vector's s wrong symbols are not counted. Two bounds hold for them, as
    # 1 ≤ s ≤ tx in a wrong vector, and as s wrong symbols have b ≥ s wrong bits.
    symbol_squares = min(
        (tx + 1) * symbol_errors - tx * vector_errors, squares - 3 * (errors - symbol_errors)
    )
    optional = {"ebn0_db": point.ebn0_db, "prior_information": point.prior_information}
    return {
        "detector": series["detector"],
        "alpha": series["alpha"] or point.formula_alphas[index],
        "snr_db": point.snr_db,
        **{name: value for name, value in optional.items() if value is not None},
        "trials": trials,
        "bit_errors": errors,
        **_rate("ber", trials, bits, errors, squares),
        **_rate("ser", trials, tx, symbol_errors, symbol_squares),
        "symbol_errors": symbol_errors,
        "vector_errors": vector_errors,
        "doubtful": doubtful,
        "alpha_rule": series["alpha_rule"],
        "sweeps": series["sweeps"],
        **_rate("ver", trials, 1, vector_errors, vector_errors),
        **({"ml_bound": ml[0] / trials} if ml else {}),
        **(_information(point, index, bits) if settings["soft"] else {}),
    }


def _of_blocks(run: Checkpoint, index: int, point: Point) -> Row:
    bits, errors, squares, blocks, block_errors, block_squares = point.counts[index]
    return {
        **run.series[index],
        "ebn0_db": point.ebn0_db,
        **({"snr_db": point.snr_db} if "ldpc" in run.settings else {}),
        "blocks": blocks,
        "block_errors": block_errors,
        **_rate("bler", point.trials, blocks // point.trials, block_errors, block_squares),
        "bits": bits,
        "bit_errors": errors,
        **_rate("ber", point.trials, bits // point.trials, errors, squares),
        "trials": point.trials,
    }


def _rate(name: str, trials: int, each: int, errors: int, squares: int) -> dict[str, float]:
    low, high = ber_interval(trials, each, errors, squares)
    return {name: errors / (trials * each), f"{name}_low": low, f"{name}_high": high}


def _information(point: Point, index: int, bits: int) -> dict[str, float | None]:
    names = "information", "information_low", "information_high"
    if not point.losses[index]:
        return dict.fromkeys(names)
    loss, squares = point.losses[index]
    interval = information_interval(point.trials, bits, loss, squares)
    return dict(zip(names, (1 - loss / (point.trials * bits), *interval), strict=True))


def summary(rows: list[Row]) -> list[dict[str, str]]:
    """Without the columns that are empty in every line."""
    lines = [_place(row) | (_blocks(row) if "bler" in row else _vectors(row)) for row in rows]
    return [{k: v for k, v in line.items() if any(x[k] for x in lines)} for line in lines]


def _place(row: Row) -> dict[str, str]:
    is_accepting = row.get("steps") and row.get("acceptance") is not None
    return {
        "detector": row["detector"],
        "alpha": _alpha(row),
        "sweeps": str(row.get("sweeps") or ""),
        "steps": str(row.get("steps") or ""),
        "accepted": f"{row['acceptance']:.1%}" if is_accepting else "",
        "pass": _shown(row, "passes", "d"),
        "Eb/N0 dB": _shown(row, "ebn0_db", "g" if "bler" not in row else ".4g"),
        "SNR dB": _shown(row, "snr_db", ".2f" if "ebn0_db" in row else "g"),
        "prior": _shown(row, "prior_information", "g"),
    }


def _vectors(row: Row) -> dict[str, str]:
    information = "{information:.4f} ({information_low:.4f} to {information_high:.4f})"
    return {
        "trials": f"{row['trials']:,}",
        "bit errors": f"{row['bit_errors']:,}",
        "BER": _rate_cell(row, "ber"),
        "95% interval": f"{row['ber_low']:.2e} to {row['ber_high']:.2e}",
        "SER": f"{row['ser']:.3e}",
        "VER": f"{row['ver']:.3e}" if "ml_bound" in row else "",
        "ML bound": _shown(row, "ml_bound", ".3e"),
        "extrinsic information" if "prior_information" in row else "information": ""
        if row.get("information") is None
        else information.format(**row),
        "doubtful": f"{row['doubtful']:,}" if row["doubtful"] else "",
    }


def _blocks(row: Row) -> dict[str, str]:
    return {
        "blocks": f"{row['blocks']:,}",
        "block errors": f"{row['block_errors']:,}",
        "BLER": _rate_cell(row, "bler"),
        "95% interval": f"{row['bler_low']:.2e} to {row['bler_high']:.2e}",
        "BER": _rate_cell(row, "ber"),
    }


def _rate_cell(row: Row, name: str) -> str:
    return f"{row[name]:.3e}" if row[name] else f"< {row[f'{name}_high']:.1e}"


def _shown(row: Row, name: str, form: str) -> str:
    value: Any = row.get(name)
    return format(value, form) if isinstance(value, int | float) else ""


def _alpha(row: Row) -> str:
    rule, alpha = row.get("alpha_rule"), row.get("alpha")
    if not (rule and alpha):
        return rule or ""
    return f"{alpha:.3g} (formula)" if rule == "formula" else f"{alpha:.4g}"


@dataclasses.dataclass
class Results:
    """What `simulate` or `simulate_link` measured. `pandas.DataFrame(results.rows)` is its table.

    Attributes:
        settings: Everything that fixes the draws and the detectors.
        versions: The versions of the libraries that ran it.
        complete: False if the run was cut off, or reached its time limit.
        notes: Sentences that say which trials of a resumed run had other random numbers.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    complete: bool
    _series: list[dict[str, Any]]
    _points: list[Point]
    _revisions: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each curve and SNR, with the columns of results.csv.

        From `simulate`, the keys are `detector`, `alpha`, `alpha_rule`, `sweeps` and `snr_db`; the
        counts `trials`, `bit_errors`, `symbol_errors`, `vector_errors` and `doubtful`; the rates
        `ber`, `ser` and `ver`, each with its 95% interval as in `ber_low` and `ber_high`; and the
        system's `rx`, `tx`, `constellation`, `channel` and `csi_error`. The run's options may add
        `ebn0_db`, `ml_bound`, `information` and `prior_information`. Its detectors may add `steps`,
        and the means of `Detection.stats`: `updates`, `acceptance` and `nodes`.

        From `simulate_link`, they are the model's name in `detector`; `ebn0_db`; the counts
        `blocks`, `block_errors`, `bits` and `bit_errors`; the rates `bler` and `ber` with their
        intervals; any `passes`; and the `settings` that were given.
        """
        return rows_of(Checkpoint(*vars(self).values()))

    def snr_at(
        self,
        *,
        ber: float | None = None,
        ser: float | None = None,
        ver: float | None = None,
        bler: float | None = None,
        reference: str | None = None,
    ) -> list[dict[str, Any]]:
        """Find where each curve first falls to a rate, between two of its measured points.

        Args:
            ber: The bit error rate to reach. Give this or one of the next three.
            ser: A symbol error rate.
            ver: A vector error rate.
            bler: A block error rate.
            reference: The curve to measure distances from, by its name in the legend or by its
                detector's.

        Returns:
            A dict for each curve, with its name in `curve`, its `detector`, and `snr_db` with the
            95% interval from `low` to `high`. An end beyond the measured SNRs is infinite. A run by
            Eb/N0 adds `ebn0_db`, `ebn0_low` and `ebn0_high`; those of `simulate_link` are its SNR
            too. A reference adds `gap_db`, `gap_low` and `gap_high`, which are positive for a curve
            that needs more SNR. A curve that does not cross has None for all those, and says why in
            `reason`.

        Raises:
            ValueError: If no curve crosses. Nothing is extrapolated.
        """
        given = {k: x for k, x in zip(RATES, (ber, ser, ver, bler), strict=True) if x is not None}
        if not (rows := measured(self)):
            raise ValueError("this run has no counts yet")
        known = [name for name in RATES if name in rows[0]]
        if len(given) != 1 or not given.keys() <= set(known):
            raise ValueError(f"give one of {', '.join(known)}; got {', '.join(given) or 'none'}")
        ((rate, target),) = given.items()
        found = crossings(rows, rate, fraction(rate, target), reference)
        if all(row["reason"] for row in found):
            reasons = "; ".join(f"{row['curve']}: {row['reason']}" for row in found[:3])
            raise ValueError(
                f"no curve crosses {target:g} between two points with errors, and snr_at does not "
                f"extrapolate ({reasons}). Add SNRs or trials"
            )
        return found

    def plot(self, ax: Any = None, x: str | None = None, y: str | None = None) -> Any:
        """Draw each curve with its 95% band, beside any runs that the axes already show.

        Args:
            ax: The Matplotlib axes to draw on. By default they are new ones.
            x: "snr_db", "ebn0_db", "prior_information", "alpha", "sweeps", "steps", or the mean
                "updates", "acceptance" or "nodes". By default it is the one of the first three that
                the run was given.
            y: "ber", "ser", "ver" with any ML bound, "bler", or "information" for a soft run. By
                default it is "bler" for a link, "information" against priors, and otherwise "ber".

        Returns:
            The axes.
        """
        return draw(self, ax, x, y)

    @property
    def title(self) -> str:
        """The system, the constellation and the channel, as one line."""
        return ", ".join(system.title_parts(self.settings).values())

    def __repr__(self) -> str:
        return "\n\n".join([tables.text(summary(measured(self))), *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in self._remarks())
        return tables.html(summary(measured(self))) + remarks

    def _remarks(self) -> list[str]:
        if not self.complete:
            return [*self.notes, "This run is not complete."]
        skipped = ", ".join(point.name for point in self._points if not point.trials)
        floor = self.settings.get("floor")
        return self.notes + [f"The floor of {floor} left out {skipped}."] * bool(floor and skipped)


def presented(run: Checkpoint) -> Results:
    return Results(*(value for name, value in vars(run).items() if name != "probe"))


def measured(results: Results) -> list[dict[str, Any]]:
    """Its rows as tables and curves read them."""
    return measured_rows(Checkpoint(*vars(results).values()))


def draw(results: Results, ax: Any, x: str | None, y: str | None, name: str = "") -> Any:
    from .. import plotting  # Matplotlib is slow to import

    rows, settings = measured(results), results.settings
    if x is None:
        is_exit_chart = len({row.get("prior_information") for row in rows}) > 1
        x = "prior_information" if is_exit_chart else level_axis(rows)
    if y is None:
        y = "information" if x == "prior_information" else kind_of(settings).rate
    traits = system.title_parts(settings), system.details(settings)
    run = plotting.Run(*traits, system.detector_options(settings), f"seed {settings['seed']}", name)
    return plotting.plot_rows(rows, x, y, ax, run)
