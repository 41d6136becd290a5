"""What tuning found, judged on fresh draws."""

import dataclasses
import html
import math
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..chain.temperature import Constant, Schedule, Temperature
from ..detectors.chains import ChainDetector
from ..simulation.results import Results
from . import saving
from .gradients import learnable

_SHOWN = 8  # numbers of an array


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The outcome of `tune` or `tune_alpha`.

    Attributes:
        temperature: The detector's `Temperature`, or None if it follows the formula.
        curve: The bit error rate on each training batch, `[steps]`.
        comparison: `Results` on fresh draws, with the rows "tuned" and "start". From `tune_alpha`,
            the second is "formula".
        scan: From `tune_alpha`, `Results` for fixed values of α on other fresh draws. Otherwise it
            is None.
        detector: The detector with its fitted arrays.
        start: From `tune`, the detector that it began with.
    """

    temperature: Temperature | None
    curve: np.ndarray
    comparison: Results
    scan: Results | None
    detector: ChainDetector | None = None
    start: ChainDetector | None = None

    @property
    def alpha(self) -> Any:
        """What to give `jm.Gibbs`: a float if one α was tuned, and otherwise the module."""
        temperature = self.temperature
        return float(temperature.alpha) if isinstance(temperature, Constant) else temperature

    @property
    def helped(self) -> bool:
        """Whether it makes fewer errors than the start or the formula, beyond sampling error."""
        tuned, above = self._ber("tuned", "ber_high")
        rival, below = self._ber(self._rival, "ber_low")
        return rival - tuned > math.hypot(above, below)

    def fitted_values(self) -> str:
        """What `tune` fitted, in words. An array `log_x` is shown as x.

        Returns:
            A line for each array, and one for any plain numbers, which are never fitted.
        """
        if self.start is None or self.detector is None:
            return ""
        lines = [f"Fitted in {len(self.curve)} steps:"]
        lines += [f"  {_change(*each)}" for each in self._fitted()]
        others = jax.tree.leaves_with_path(learnable(self.detector)[1])
        if plain := [name_at(path) for path, x in others if eqx.is_array_like(x)]:
            lines.append(f"Not fitted, being plain numbers or integers: {', '.join(plain)}")
        return "\n".join(lines)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the comparison, with the detector of `tune` or the temperature of `tune_alpha`.

        `jm.tuning.load` opens either, and `ber --alpha` takes a built-in temperature.

        Args:
            path: The JSON file to write.
            overwrite: Whether it may replace an existing file.
        """
        notes = {
            "settings": self.comparison.settings,
            "helped": self.helped,
            "comparison": self.comparison.rows,
            "scan": self.scan and self.scan.rows,
            "curve": self.curve.tolist(),
        }
        saving.write(self.temperature if self.scan else self.detector, Path(path), overwrite, notes)

    def plot(self, axes: Any = None) -> Any:
        """Draw the learning curve, and what was fitted.

        The learning curve ends in the comparison on fresh draws. Beside it, `tune` shows how each
        value moved, and `tune_alpha` shows its α on the scan.

        Args:
            axes: Two Matplotlib axes to draw on. By default they are new ones.

        Returns:
            The two axes.
        """
        from .. import plotting  # Matplotlib is slow to import
        from . import figures

        learning, fitted = axes = plotting.notebook_axes(2) if axes is None else axes
        figures.plot_learning(
            learning, self.curve, self._answers("tuned"), self._answers(self._rival)
        )
        if self.scan is None:
            figures.plot_moves(fitted, self._fitted())
        else:
            names = {"tuned": f"tuned {_in_words(self.temperature)}"}
            rows = self.scan.rows + self.comparison.rows
            rows = [row | {"detector": names.get(row["detector"], row["detector"])} for row in rows]
            plotting.plot_rows(rows, "alpha", "ber", fitted, self.scan.title)
        return axes

    def __repr__(self) -> str:
        parts = repr(self.comparison), self.fitted_values(), self._verdict()
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        values, verdict = map(html.escape, (self.fitted_values(), self._verdict()))
        return f"{self.comparison._repr_html_()}<pre>{values}</pre><p>{verdict}</p>"

    @property
    def _rival(self) -> str:
        """The name of what the tuned detector is compared with."""
        return self.comparison.rows[-1]["detector"]

    def _fitted(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Each array's name, start and end. An array `log_x` stands as x."""
        if self.start is None or self.detector is None:
            return []
        before, after = (learnable(detector)[0] for detector in (self.start, self.detector))
        pairs = zip(jax.tree.leaves_with_path(after), jax.tree.leaves(before), strict=True)
        return [_as_shown(name_at(path), old, new) for (path, new), old in pairs]

    def _answers(self, label: str) -> list[dict[str, Any]]:
        """A row of the comparison for each SNR, without those of earlier records."""
        rows = [row for row in self.comparison.rows if row["detector"] == label]
        by_snr = {row["snr_db"]: row for row in rows}
        return [by_snr[x] for x in self.comparison.settings["snr_db"] if x in by_snr]

    def _ber(self, label: str, end: str) -> tuple[float, float]:
        """The BER summed over the SNRs, and its distance from an end of its interval."""
        rows = self._answers(label)
        return sum(r["ber"] for r in rows), math.hypot(*(r[end] - r["ber"] for r in rows))

    def _verdict(self) -> str:
        tuned, rival = (self._ber(label, "ber")[0] for label in ("tuned", self._rival))
        if self.helped:
            gain = 1 - tuned / rival
            verdict = f"Tuning helped: {gain:.0%} fewer bit errors than the {self._rival}."
        else:
            verdict = (
                f"Tuning did not help: it is not measurably better than the {self._rival}. "
                "Keep that."
            )
        if self.scan is None or len(self.scan.settings["snr_db"]) > 1:
            return verdict
        best = min(self.scan.rows, key=lambda row: row["ber"])
        return (
            f"{verdict}\nThe best fixed α of the scan is {best['alpha']:.3g}, with BER "
            f"{best['ber']:.3e} ({best['ber_low']:.2e} to {best['ber_high']:.2e})."
        )


def name_at(path: Any) -> str:
    return jax.tree_util.keystr(path).lstrip(".")


def _as_shown(name: str, old: Any, new: Any) -> tuple[str, np.ndarray, np.ndarray]:
    owner, dot, field = name.rpartition(".")
    if field.startswith("log_"):
        name, old, new = owner + dot + field.removeprefix("log_"), np.exp(old), np.exp(new)
    return name.replace("alpha.alpha", "alpha"), np.ravel(old), np.ravel(new)


def _change(name: str, old: np.ndarray, new: np.ndarray) -> str:
    if new.size > _SHOWN:
        moved = np.sqrt(np.mean(np.abs(new - old) ** 2))
        return f"{name}: {new.size:,} numbers, moved by {moved:.3g} in the root mean square"
    was, now = (", ".join(f"{value:.3g}" for value in x) for x in (old, new))
    return f"{name} = {now} (was {was})"


def _in_words(temperature: Temperature | None) -> str:
    if not isinstance(temperature, Constant | Schedule):
        return type(temperature).__name__
    if len(values := np.ravel(temperature.alpha)) > _SHOWN:  # a schedule may rise and fall
        return f"α between {values.min():.3g} and {values.max():.3g}"
    return "α = " + ", ".join(f"{value:.3g}" for value in values)
