"""A run's counts, and the tables made from them."""

import collections
import dataclasses
from typing import Any

from ..support import tables
from ..support.checks import one_of
from .intervals import ber_interval

# What is counted per series and SNR, in this order. A run with the ML bound counts its errors last.
COUNTS = ("bit_errors", "squared_bit_errors", "symbol_errors", "vector_errors", "doubtful")


@dataclasses.dataclass
class Point:
    """One SNR. Python's integers keep the counts exact however long the run."""

    snr_db: float
    formula_alphas: list[float | None]  # by series
    counts: list[list[int]]  # by series, then as in COUNTS
    trials: int = 0

    def add(self, trials: int, counts: list[list[int]]) -> None:
        self.trials += trials
        self.counts = [
            [old + new for old, new in zip(*pair, strict=True)]
            for pair in zip(self.counts, counts, strict=True)
        ]


@dataclasses.dataclass
class Results:
    """What `simulate` measured. `pandas.DataFrame(results.rows)` makes a data frame.

    Attributes:
        settings: everything that fixes the draws and the detectors.
        versions: of the libraries that ran it.
        complete: False if the run was cut off.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    complete: bool
    _series: list[dict[str, Any]]
    _points: list[Point]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One per detector, α and SNR (and recorded sweep), as in results.csv."""
        points = sorted((p for p in self._points if p.trials), key=lambda p: p.snr_db)
        return [self._row(index, point) for index in range(len(self._series)) for point in points]

    def plot(self, ax: Any = None, x: str = "snr_db", y: str = "ber") -> Any:
        """Draw error rates against "snr_db", "sweeps" or "alpha", and return the Matplotlib axes.

        `y` is "ber", or "ver" for vector errors, with the ML bound if the run counted it.
        """
        from .. import plotting  # Matplotlib is slow to import

        draw = {"ber": plotting.plot_ber, "ver": plotting.plot_ver}[one_of("y", y, ("ber", "ver"))]
        return draw(self.rows, x, ax, self.title)

    @property
    def title(self) -> str:
        settings = self.settings
        name, kind = _modulation_text(settings["constellation"]), settings["channel"]["type"]
        return f"{settings['rx']} × {settings['tx']} (rx × tx), {name}, {kind} channels"

    def __repr__(self) -> str:
        return tables.text(self._summary())

    def _repr_html_(self) -> str:
        return tables.html(self._summary())

    def _row(self, index: int, point: Point) -> dict[str, Any]:
        series, trials = self._series[index], point.trials
        errors, squares, symbol_errors, vector_errors, doubtful, *ml = point.counts[index]
        tx, bits = self.settings["tx"], self.settings["bits_per_vector"]
        low, high = ber_interval(trials, bits, errors, squares)
        bound = {"ver": vector_errors / trials, "ml_bound": ml[0] / trials} if ml else {}
        return {
            "detector": series["detector"],
            "alpha": series["alpha"] or point.formula_alphas[index],
            "snr_db": point.snr_db,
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
        } | bound

    def _summary(self) -> list[dict[str, str]]:
        rows = self.rows
        summary = [
            {
                "detector": row["detector"],
                "alpha": _alpha_text(row),
                "sweeps": str(row["sweeps"] or ""),
                "SNR dB": f"{row['snr_db']:g}",
                "trials": f"{row['trials']:,}",
                "bit errors": f"{row['bit_errors']:,}",
                "BER": f"{row['ber']:.3e}" if row["bit_errors"] else f"< {row['ber_high']:.1e}",
                "95% interval": f"{row['ber_low']:.2e} to {row['ber_high']:.2e}",
                "SER": f"{row['ser']:.3e}",
                "VER": f"{row['ver']:.3e}" if "ver" in row else "",
                "ML bound": f"{row['ml_bound']:.3e}" if "ml_bound" in row else "",
                "doubtful": f"{row['doubtful']:,}" if row["doubtful"] else "",
            }
            for row in rows
        ]
        return [{k: v for k, v in line.items() if any(s[k] for s in summary)} for line in summary]


def _modulation_text(given: str | list[Any]) -> str:
    if isinstance(given, str):
        return given.upper()
    if not isinstance(given[0], str):
        return f"{len(given)} levels"
    counts = collections.Counter(given).items()
    return " + ".join(f"{count} " * (count > 1) + name.upper() for name, count in counts)


def _alpha_text(row: dict[str, Any]) -> str:
    if row["alpha_rule"] == "formula":
        return f"{row['alpha']:.3g} (formula)"
    return f"{row['alpha']:.4g}" if row["alpha"] else row["alpha_rule"] or ""
