"""A run's counts, and the tables made from them."""

import collections
import dataclasses
import html
import math
from typing import Any

from ..support import tables
from ..support.checks import one_of
from ..support.intervals import ber_interval, information_interval
from ..support.names import STATS

# What is counted per series and SNR, in this order. A run with the ML bound counts its errors last.
COUNTS = ("bit_errors", "squared_bit_errors", "symbol_errors", "vector_errors", "doubtful")


@dataclasses.dataclass
class Point:
    """One SNR. Python's integers keep the counts exact however long the run."""

    snr_db: float
    formula_alphas: list[float | None]  # by series
    counts: list[list[int]]  # by series, then as in COUNTS
    trials: int = 0
    ebn0_db: float | None = None
    # By series: the sum of the bits of information that each vector lacks, and of their squares.
    # Empty for a series without LLRs.
    losses: list[list[float]] = dataclasses.field(default_factory=list)
    # By series: the sums of its `STATS`. Trials from before format version 4 have none.
    work: list[dict[str, float]] = dataclasses.field(default_factory=list)
    work_trials: int = 0

    @property
    def place(self) -> str:
        return f"{self.snr_db:g} dB" if self.ebn0_db is None else f"Eb/N0 = {self.ebn0_db:g} dB"

    def add(self, trials: int, tallies: list[list[float]]) -> None:
        """A series' tally is its counts, its two losses, and its `STATS` or NaN."""
        self.trials, self.work_trials = self.trials + trials, self.work_trials + trials
        self.work = self.work or [{} for _ in tallies]
        for counts, work, tally in zip(self.counts, self.work, tallies, strict=True):
            counts[:] = [old + int(new) for old, new in zip(counts, tally, strict=False)]
            for name, new in zip(STATS, tally[len(counts) + 2 :], strict=False):
                work |= {name: work.get(name, 0) + new} if trials and math.isfinite(new) else {}
        for losses, counts, tally in zip(self.losses, self.counts, tallies, strict=False):
            losses[:] = [old + new for old, new in zip(losses, tally[len(counts) :], strict=False)]

    def mean_work(self, index: int, name: str) -> float | None:
        total = self.work[index].get(name) if self.work else None
        return None if total is None else total / self.work_trials


@dataclasses.dataclass
class Checkpoint:
    """A run as it counts and as it is stored. `Results` presents it to users."""

    settings: dict[str, Any]
    versions: dict[str, str]
    complete: bool
    series: list[dict[str, Any]]  # one for each curve
    points: list[Point]
    revisions: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def results(self) -> "Results":
        return Results(*vars(self).values())


@dataclasses.dataclass
class Results:
    """What `simulate` measured. `pandas.DataFrame(results.rows)` makes a data frame.

    Attributes:
        settings: Everything that fixes the draws and the detectors.
        versions: The versions of the libraries that ran it.
        complete: False if the run was cut off.
        notes: Sentences that say where a resumed run mixes the counts of different code.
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
        """A dict for each detector, α, SNR and recorded sweep, with the columns of results.csv.

        The keys are `detector`, `alpha`, `alpha_rule`, `sweeps` and `snr_db`; the counts `trials`,
        `bit_errors`, `symbol_errors`, `vector_errors` and `doubtful`; and the rates `ser` and
        `ber`, with its 95% interval from `ber_low` to `ber_high`. The run's options may add
        `ebn0_db`, `ver`, `ml_bound` and `information`. Its detectors may add `steps`, and the means
        of `Detection.stats`: `updates`, `acceptance` and `nodes`.
        """
        points = sorted((p for p in self._points if p.trials), key=lambda p: p.snr_db)
        counted = [x for x in STATS if any(x in work for point in points for work in point.work)]
        has_steps = any("steps" in series for series in self._series)
        return [
            self._row(index, point)
            | ({"steps": series.get("steps")} if has_steps else {})
            | {name: point.mean_work(index, name) for name in counted}
            for index, series in enumerate(self._series)
            for point in points
        ]

    def plot(self, ax: Any = None, x: str | None = None, y: str = "ber") -> Any:
        """Draw a curve for each detector and α, with its 95% band.

        Args:
            ax: The Matplotlib axes to draw on. By default they are new ones.
            x: "snr_db", "ebn0_db", "alpha", "sweeps", "steps", or the mean "updates", "acceptance"
                or "nodes". By default it is the one of the first two that the run was given.
            y: "ber", or "ver" for vector errors with any ML bound, or "information" for a soft run.

        Returns:
            The axes.
        """
        from .. import plotting  # Matplotlib is slow to import

        draw = plotting.PLOTS[one_of("y", y, plotting.PLOTS)]
        return draw(self.rows, plotting.level_axis(self.rows) if x is None else x, ax, self.title)

    @property
    def title(self) -> str:
        """The system, the constellation and the channel, as one line."""
        settings = self.settings
        name, kind = _modulation_text(settings["constellation"]), settings["channel"]["type"]
        parts = [f"{settings['rx']} × {settings['tx']} (rx × tx), {name}, {kind} channels"]
        if kind == "Rician" and isinstance(k := settings["channel"].get("k_factor"), float):
            parts.append(f"K = {k:g}")
        if settings["csi_error"]:
            parts.append(f"CSI error {settings['csi_error']:g}")
        if settings["code_rate"] not in (None, 1):
            parts.append(f"code rate {settings['code_rate']:.3g}")
        return ", ".join(parts)

    def __repr__(self) -> str:
        return "\n\n".join([tables.text(self._summary()), *self.notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return tables.html(self._summary()) + notes

    def _row(self, index: int, point: Point) -> dict[str, Any]:
        series, trials = self._series[index], point.trials
        errors, squares, symbol_errors, vector_errors, doubtful, *ml = point.counts[index]
        tx, bits = self.settings["tx"], self.settings["bits_per_vector"]
        low, high = ber_interval(trials, bits, errors, squares)
        bound = {"ver": vector_errors / trials, "ml_bound": ml[0] / trials} if ml else {}
        soft = _information(point, index, bits) if self.settings["soft"] else {}
        return {
            "detector": series["detector"],
            "alpha": series["alpha"] or point.formula_alphas[index],
            "snr_db": point.snr_db,
            **({} if point.ebn0_db is None else {"ebn0_db": point.ebn0_db}),
            "trials": trials,
            "bit_errors": errors,
            "ber": errors / (trials * bits),
            "ber_low": low,
            "ber_high": high,
            "ser": symbol_errors / (trials * tx),
            "symbol_errors": symbol_errors,
            "vector_errors": vector_errors,
            "doubtful": doubtful,
            "alpha_rule": series["alpha_rule"],
            "sweeps": series["sweeps"],
            **bound,
            **soft,
        }

    def _summary(self) -> list[dict[str, str]]:
        rows = self.rows
        summary = [
            {
                "detector": row["detector"],
                "alpha": _alpha_text(row),
                "sweeps": str(row["sweeps"] or ""),
                "steps": str(row.get("steps") or ""),
                "accepted": f"{row['acceptance']:.1%}"
                if row.get("steps") and row.get("acceptance") is not None
                else "",
                "Eb/N0 dB": f"{row['ebn0_db']:g}" if "ebn0_db" in row else "",
                "SNR dB": f"{row['snr_db']:{'.2f' if 'ebn0_db' in row else 'g'}}",
                "trials": f"{row['trials']:,}",
                "bit errors": f"{row['bit_errors']:,}",
                "BER": f"{row['ber']:.3e}" if row["bit_errors"] else f"< {row['ber_high']:.1e}",
                "95% interval": f"{row['ber_low']:.2e} to {row['ber_high']:.2e}",
                "SER": f"{row['ser']:.3e}",
                "VER": f"{row['ver']:.3e}" if "ver" in row else "",
                "ML bound": f"{row['ml_bound']:.3e}" if "ml_bound" in row else "",
                "information": _information_text(row),
                "doubtful": f"{row['doubtful']:,}" if row["doubtful"] else "",
            }
            for row in rows
        ]
        return [{k: v for k, v in line.items() if any(s[k] for s in summary)} for line in summary]


def _information(point: Point, index: int, bits: int) -> dict[str, float | None]:
    names = "information", "information_low", "information_high"
    if not point.losses[index]:
        return dict.fromkeys(names)
    loss, squares = point.losses[index]
    interval = information_interval(point.trials, bits, loss, squares)
    return dict(zip(names, (1 - loss / (point.trials * bits), *interval), strict=True))


def _information_text(row: dict[str, Any]) -> str:
    if row.get("information") is None:
        return ""
    return "{information:.4f} ({information_low:.4f} to {information_high:.4f})".format(**row)


def _modulation_text(given: Any) -> str:
    if isinstance(given, str):
        return given.upper()
    if isinstance(given, dict):
        return f"{len(given['real'])} points"
    if not isinstance(given[0], str | dict):
        return f"{len(given)} levels"
    counts = collections.Counter(map(_modulation_text, given)).items()
    return " + ".join(
        f"{count} {'× ' * name.endswith('points')}" * (count > 1) + name for name, count in counts
    )


def _alpha_text(row: dict[str, Any]) -> str:
    if row["alpha_rule"] == "formula":
        return f"{row['alpha']:.3g} (formula)"
    return f"{row['alpha']:.4g}" if row["alpha"] else row["alpha_rule"] or ""
