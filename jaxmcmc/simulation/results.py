"""What a run measured, as users see it: its rows, a choice of them, and their table."""

import dataclasses
import html
import math
import numbers
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ..support import tables
from ..support.checks import fraction, suggestion
from ..support.names import STATS
from ..support.tables import RATES, level_axis
from . import captions
from .checkpoint import Checkpoint, Point, Row, kind_of
from .crossing import crossings

# These columns follow the others, whose positions in results.csv programs may rely on.
_LAST_COLUMNS = ("prior_information", "ser_low", "ser_high", "ver", "ver_low", "ver_high")
_STATS_WITH_A_PLACE = ("updates", "acceptance", "nodes")  # all others come after the system
_COLUMN = re.compile(  # of the rows, or of the tables and curves that are made from them
    r"(ber|ser|ver|bler|information)(_low|_high)?|(bit|symbol|vector)_errors|alpha(_rule)?|detector"
    r"|(snr|ebn0)_db|trials|doubtful|sweeps|steps|passes|ml_bound|prior_information|seconds|entry"
    r"|[rt]x|constellation|channel|csi_error|code_rate"
)
_SHOWN_VALUES = 20  # in a message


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
    notes: list[str]
    _run: Checkpoint
    _chosen: list[int] | None = None  # the places of the rows that `where` kept, among all

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each curve and SNR, with the columns of results.csv.

        From `simulate`, the keys are `detector`, `alpha`, `alpha_rule`, `sweeps` and `snr_db`; the
        counts `trials`, `bit_errors`, `symbol_errors`, `vector_errors` and `doubtful`; the rates
        `ber`, `ser` and `ver`, each with its 95% interval as in `ber_low` and `ber_high`; and the
        system's `rx`, `tx`, `constellation`, `channel` and `csi_error`. The run's options may add
        `ebn0_db`, `ml_bound`, `information` and `prior_information`. Its detectors may add `steps`,
        and the mean of each of their `Detection.stats`. `seconds` is the time that one CPU core or
        one accelerator took for a vector, without compiling.

        From `simulate_link`, they are the model's name in `detector`; `ebn0_db`; the counts
        `blocks`, `block_errors`, `bits` and `bit_errors`; the rates `bler` and `ber` with their
        intervals; any `passes`; and the `settings` that were given.
        """
        system, rows = captions.system_columns(self.settings), measured(self)
        newest = [x for x in _counted(self._run) if x not in _STATS_WITH_A_PLACE]
        for row in rows:
            del row["entry"]
            row |= {name: value for name, value in system.items() if name not in row}
            row |= {name: row.pop(name) for name in newest}
        return rows

    def where(self, /, **columns: Any) -> "Results":
        """Choose the rows in which each of these columns has the given value.

        Args:
            columns: For any keys of `rows`, a value or a list of values. None chooses the rows
                that have no value there, so `steps=[64, None]` keeps the detectors without steps.

        Returns:
            `Results` with those rows. Its detectors keep their colours.

        Raises:
            ValueError: If no row has one of the values. It names those that exist.

        Examples:
            >>> import jaxmcmc as jm
            >>> results = jm.simulate("lmmse", [0, 10], tx=4, trials=1000, progress=False)
            >>> [row["snr_db"] for row in results.where(detector="lmmse", snr_db=10).rows]
            [10.0]
        """
        if not (rows := self.rows):
            raise ValueError("this run has no counts yet")
        kept = dict(zip(self._chosen or range(len(rows)), rows, strict=True))
        for count, (name, given) in enumerate(columns.items()):
            if name not in rows[0]:
                raise ValueError(
                    f"the rows have no column {name!r}.{suggestion(name, [*rows[0]])} "
                    f"They have {', '.join(rows[0])}"
                )
            wanted = _as_values(given)
            _refuse_absent(name, wanted, rows, "the rows")
            before = ", ".join(f"{k}={x!r}" for k, x in [*columns.items()][:count])
            found = {k: row for k, row in kept.items() if _is_among(row[name], wanted)}
            if not found:
                _refuse_absent(name, wanted, [*kept.values()], f"the rows with {before}")
            kept = found
        return dataclasses.replace(self, _chosen=[*kept])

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
            reference: The curve to measure distances from, by its name in the legend, or by its
                detector's and enough of its settings, as in "gibbs, α = 2".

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
            x: "snr_db", "ebn0_db", "prior_information", "alpha", "sweeps", "steps", "seconds", or a
                key of `Detection.stats` such as "multiplications". By default it is the one of the
                first three that the run was given.
            y: "ber", "ser", "ver" with any ML bound, "bler", or "information" for a soft run. By
                default it is "bler" for a link, "information" against priors, and otherwise "ber".

        Returns:
            The axes.
        """
        return draw(self, ax, x, y)

    @property
    def title(self) -> str:
        """The system, the constellation and the channel, as one line."""
        return ", ".join(captions.title_parts(self.settings).values())

    def __repr__(self) -> str:
        return "\n\n".join([tables.text(_table(measured(self))), *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in self._remarks())
        return tables.text(_table(measured(self)), "html") + remarks

    def _remarks(self) -> list[str]:
        if not self.complete:
            return [*self.notes, "This run is not complete."]
        skipped = ", ".join(point.name for point in self._run.points if not point.trials)
        if not skipped or not (floor := self.settings.get("floor")):
            return self.notes
        return [*self.notes, f"The floor of {floor} left out {skipped}."]


def presented(run: Checkpoint) -> Results:
    return Results(run.settings, run.versions, run.complete, run.notes, run)


def check_stats(label: str, names: Collection[str]) -> Collection[str]:
    if taken := [name for name in names if _COLUMN.fullmatch(name)]:
        raise ValueError(f"{label!r} counts {taken[0]!r}, which is a column already; rename it")
    return names


def measured(results: Results) -> list[Row]:
    """The rows for tables and curves, which have the detector's options in words under "entry".

    They lack the system's columns, since a link's own settings could pass for columns of ours.
    """
    run = results._run
    points = [point for point in run.points if point.trials]
    points.sort(key=lambda point: (point.snr_db, point.prior_information or 0))
    counted = _counted(run)
    has_steps = any("steps" in series for series in run.series)
    last = [x for x in _LAST_COLUMNS if not (x == "ver" and run.settings.get("ml_bound"))]
    options = captions.options_by_series(run)

    def whole(index: int, point: Point) -> Row:
        row, work = run.row(index, point), point.work[index]
        row |= {"steps": run.series[index].get("steps")} if has_steps else {}
        row |= {x: work[x][0] / work[x][1] if x in work else None for x in counted}
        moved = {name: row.pop(name) for name in last if name in row}
        return row | moved | {"entry": options[index]}

    cells = [(index, point) for index in range(len(run.series)) for point in points]
    return [whole(*cells[place]) for place in results._chosen or range(len(cells))]


def _as_values(given: Any) -> list[Any]:
    given = np.asarray(given).tolist() if hasattr(given, "__array__") else given
    return [*given] if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _is_among(value: Any, wanted: list[Any]) -> bool:
    """A float need only agree to six digits, since α is kept in single precision."""
    if not isinstance(value, float):
        return value in wanted
    near = (x for x in wanted if isinstance(x, numbers.Real))
    return any(math.isclose(value, x, rel_tol=5e-7, abs_tol=1e-12) for x in near)


def _refuse_absent(name: str, wanted: list[Any], rows: list[Row], whose: str) -> None:
    present = [*dict.fromkeys(row[name] for row in rows)]
    absent = [x for x in wanted if not any(_is_among(value, [x]) for value in present)]
    if absent or not wanted:
        shown = [f"{x:.7g}" if isinstance(x, float) else repr(x) for x in present[:_SHOWN_VALUES]]
        raise ValueError(
            f"none of {whose} has {name}={absent[0] if absent else wanted!r}; they have "
            f"{', '.join(shown)}{', …' * (len(present) > len(shown))}"
        )


def _counted(run: Checkpoint) -> list[str]:
    known = {name for point in run.points for work in point.work for name in work}
    return [x for x in STATS if x in known] + sorted(known - {*STATS})


def draw(results: Results, ax: Any, x: str | None, y: str | None, name: str = "") -> Any:
    """`Results.plot`, where a `name` stands for the run in the legend."""
    from .. import plotting  # Matplotlib is slow to import

    rows, settings = measured(results), results.settings
    if x is None:
        is_exit_chart = len({row.get("prior_information") for row in rows}) > 1
        x = "prior_information" if is_exit_chart else level_axis(rows)
    if y is None:
        y = "information" if x == "prior_information" else kind_of(settings).rate
    if x == "seconds":  # a record has no time of its own
        rows = [row for row in rows if row.get(x) is not None] or rows
    seed = f"seed {settings['seed']}"
    words = captions.title_parts(settings), captions.details(settings), seed, name
    detectors = [*dict.fromkeys(series["detector"] for series in results._run.series)]
    caption = plotting.Caption(*words, detectors)
    return plotting.plot_rows(rows, x, y, ax, caption, _counted(results._run))


def _table(rows: list[Row]) -> list[dict[str, str]]:
    """The printed table, without the columns that are empty in every line."""
    lines = [
        _place_cells(row) | (_block_cells(row) if "bler" in row else _vector_cells(row))
        for row in rows
    ]
    return [{k: v for k, v in line.items() if any(x[k] for x in lines)} for line in lines]


def _place_cells(row: Row) -> dict[str, str]:
    is_accepting = row.get("steps") and row.get("acceptance") is not None
    return {
        "detector": row["detector"],
        "alpha": _alpha_cell(row),
        "sweeps": str(row.get("sweeps") or ""),
        "steps": str(row.get("steps") or ""),
        "accepted": f"{row['acceptance']:.1%}" if is_accepting else "",
        "pass": _number_cell(row, "passes", "d"),
        "Eb/N0 dB": _number_cell(row, "ebn0_db", "g" if "bler" not in row else ".4g"),
        "SNR dB": _number_cell(row, "snr_db", ".2f" if "ebn0_db" in row else "g"),
        "prior": _number_cell(row, "prior_information", "g"),
    }


def _vector_cells(row: Row) -> dict[str, str]:
    information = "{information:.4f} ({information_low:.4f} to {information_high:.4f})"
    title = "extrinsic information" if "prior_information" in row else "information"
    return {
        "trials": f"{row['trials']:,}",
        "bit errors": f"{row['bit_errors']:,}",
        "BER": _rate_cell(row, "ber"),
        "95% interval": f"{row['ber_low']:.2e} to {row['ber_high']:.2e}",
        "SER": f"{row['ser']:.3e}",
        "VER": f"{row['ver']:.3e}" if "ml_bound" in row else "",
        "ML bound": _number_cell(row, "ml_bound", ".3e"),
        title: "" if row.get("information") is None else information.format(**row),
        "doubtful": f"{row['doubtful']:,}" if row["doubtful"] else "",
    }


def _block_cells(row: Row) -> dict[str, str]:
    return {
        "blocks": f"{row['blocks']:,}",
        "block errors": f"{row['block_errors']:,}",
        "BLER": _rate_cell(row, "bler"),
        "95% interval": f"{row['bler_low']:.2e} to {row['bler_high']:.2e}",
        "BER": _rate_cell(row, "ber"),
    }


def _rate_cell(row: Row, name: str) -> str:
    return f"{row[name]:.3e}" if row[name] else f"< {row[f'{name}_high']:.1e}"


def _number_cell(row: Row, name: str, form: str) -> str:
    value: Any = row.get(name)
    return format(value, form) if isinstance(value, int | float) else ""


def _alpha_cell(row: Row) -> str:
    rule, alpha = row.get("alpha_rule"), row.get("alpha")
    if not (rule and alpha):
        return rule or ""
    return f"{alpha:.3g} (formula)" if rule == "formula" else f"{alpha:.4g}"
