"""What a run measured, as users see it."""

import dataclasses
import html
from typing import Any

from ..support import tables
from ..support.checks import fraction
from ..support.curves import RATES, level_axis
from . import system
from .checkpoint import Checkpoint, Point, kind_of
from .crossing import crossings
from .rows import measured_rows, rows_of
from .summary import summary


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
