"""Answers that fit far worse than the noise allows, across the batch.

A weak detector's answers do that on honest data too, and any detector's can at a low SNR. So the
warning needs a second sign, which honest data cannot produce.
"""

import numpy as np
from scipy import special

from ..model.grid import Grid
from ..model.inputs import Inputs
from ..model.modulation import Modulation
from ..model.shape import Shape
from ..model.status import Status
from .sample import Answers, Case, affordable, cases, site_energies

FALSE_ALARMS = 1e-9
_FAR = 3.0  # times the noise's own energy
_TOO_STRONG, _TOO_WEAK = 2.5, 1 / 8  # y's energy over the model's. Fixed symbols can be weak ones.
_FEWEST_SITES = 16  # over the sample, for that energy to have settled


def misfit(inputs: Inputs, answers: Answers, optimality: str) -> str | None:
    valid = np.flatnonzero(answers.status == Status.OK)
    if 2 * answers.implausible.sum() < max(len(valid), 1):
        return None
    spread = np.linspace(0, len(valid) - 1, min(affordable(inputs), len(valid))).astype(int)
    sample, points = cases(inputs, answers, valid[spread]), inputs.constellation
    energies, (rows, sites) = site_energies(points, answers.symbols.shape[-1]), sample[0].h.shape
    noisy = [case for case in sample if case.variance > 0]  # zero claims nothing about the fit
    excess = _excess([case.cost(case.x) / case.variance for case in noisy], rows)
    if noisy and not excess:
        return None

    opening = "the answers fit y far worse than noise_var allows"
    expected = [np.sum(c.h**2 @ energies) + rows * c.variance for c in sample]
    energy_ratio = float(np.median([c.y @ c.y for c in sample] / np.array(expected)))
    margin = 1 if len(sample) * min(rows, sites) >= _FEWEST_SITES else 3
    if energy_ratio > _TOO_STRONG * margin or (energy_ratio < _TOO_WEAK / margin and points.name):
        return (
            f"{opening}, and y has about {_rounded(energy_ratio)} times the energy that h, the "
            f"constellation and noise_var give. {_grid_advice(points) * (energy_ratio > 1)}"
            "Check that y and h are in the same units, and noise_var in their square"
        )
    if noisy and (
        optimality == "always"
        or (optimality == "mostly" and _is_easy(noisy, energies, inputs.real_shape))
        or (rows > sites and _excess([_unexplained(case) for case in noisy], rows - sites))
    ):
        return (
            f"{opening}: their residual has about {_rounded(excess)} times the noise's energy. "
            "Check the constellation, that h is [..., rx, tx] and belongs to y, and that noise_var "
            "includes any interference and the error of a channel estimate"
        )
    return None


def _excess(energies: list[float], degrees: int) -> float:
    """Their median over that of a χ² variable, if it is far beyond chance; else zero."""
    if not energies:
        return 0.0
    median, half = np.sort(energies)[len(energies) // 2], -(-len(energies) // 2)
    chance = special.bdtrc(half - 1, len(energies), special.chdtrc(degrees, median))
    ratio = median / special.chdtri(degrees, 0.5)
    return float(ratio) if ratio > _FAR and chance < FALSE_ALARMS else 0.0


def _is_easy(sample: list[Case], energies: np.ndarray, shape: Shape) -> bool:
    """Whether the median capacity exceeds the rate by a bit per dimension."""

    def capacity(case: Case) -> float:
        gains = np.linalg.svdvals(case.h * np.sqrt(energies)) ** 2
        return float(np.sum(np.log2(1 + gains / case.variance)) / 2)

    needed = np.sum(np.log2(shape.choices) + shape.parts)
    return shape.rows >= shape.dimensions and bool(np.median([*map(capacity, sample)]) > needed)


def _unexplained(case: Case) -> float:
    """The residual that no vector at all can remove, over the variance."""
    return case.cost(np.linalg.lstsq(case.h, case.y)[0]) / case.variance


def _grid_advice(points: Modulation) -> str:
    if not isinstance(points, Grid) or points.name in (None, "bpsk"):
        return ""
    energy = round(4 / (points.levels[1] - points.levels[0]) ** 2)
    return (
        f"{points.name!r} has unit energy: for symbols on the grid ±1, ±3, …, pass "
        f"h * {energy}**0.5. "
    )


def _rounded(ratio: float) -> str:
    """To one digit, so that Python sees a repeated warning as one."""
    return f"{float(f'{ratio:.1g}'):g}"
