"""Signs that a call which works does not mean what its caller thinks. Each is only a warning.

`diagnose` and `noise_fault` serve `detect`, and `with_constellation` serves the analyses. They read
concrete arrays in NumPy, and only a few problems of a batch.
"""

import itertools
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int
from scipy import linalg, special

from ..model.alphabet import Shape
from ..model.covariance import fault_of
from ..model.grid import Grid, Mixed
from ..model.inputs import Inputs, check_inputs
from ..model.modulation import Modulation
from ..model.status import Status
from ..model.table import Table
from ..support.arrays import as_numbers, is_traced

UNKNOWN = object()  # the noise_var of an analysis that needs none

_MOST_PROBLEMS, _MOST_WORK = 64, 2**24  # that a check reads, and operations to factorize them
_MOST_COVARIANCES = 16
_FALSE_ALARMS = 1e-9
_FAR = 3.0  # a residual's energy over the noise's own, from which it is a misfit
_FAR_BETTER = 10.0  # how many times less a vector outside the levels must cost
_TOO_STRONG, _TOO_WEAK = 2.5, 1 / 8  # y's energy over the model's. Fixed symbols can be weak ones.
_FEWEST_SITES = 16  # over the sample, for that energy to have settled

# For the test of BPSK.
_BPSK_PROBLEMS, _BPSK_FALSE_ALARMS = 16, 1e-3
_MOST_ENUMERATED = 12  # streams
_UNKNOWN_NOISE = 0.25  # its greatest share of y's energy, which is an SNR of 5 dB
_ROUNDING = 1e-10  # of y's energy


class Answers(NamedTuple):
    symbols: Inexact[Any, "... tx"]
    cost: Float[Any, "..."]
    status: Int[Any, "..."]
    implausible: Bool[Any, "..."]

    def best(self, inputs: Inputs) -> "Answers":
        """In NumPy and with a flat batch. Of several values of α, the one that fits best."""
        cost = np.asarray(self.cost).reshape(-1, inputs.size)
        chosen, rank = np.nansum(cost, 1).argmin(), np.ndim(self.cost)
        return Answers(*(np.asarray(x).reshape(cost.shape + x.shape[rank:])[chosen] for x in self))


class _Solved(NamedTuple):
    """One problem and its answer: whitened, real, and in float64.

    Its sites are each stream's real part, then any imaginary parts.
    """

    y: Float[np.ndarray, " rows"]
    h: Float[np.ndarray, "rows sites"]
    variance: float
    x: Float[np.ndarray, " sites"]  # the answer

    def cost(self, x: Float[np.ndarray, " sites"]) -> float:
        return float(np.sum((self.y - self.h @ x) ** 2))


def diagnose(inputs: Inputs, answers: Answers, optimality: str) -> str | None:
    """The first warning that applies, with its remedy. The later ones would follow from it."""
    if advice := _stray_noise_axis(inputs):
        return advice
    # A search that was cut short fits badly for that reason, and has its own warning.
    is_valid = np.asarray(answers.status) == Status.OK.value
    is_suspect = np.asarray(answers.implausible) & is_valid
    # One honest answer in a hundred is suspect, and fetching all would outlast the work on a GPU.
    suspects, valid = (x.reshape(-1, inputs.size).sum(1) for x in (is_suspect, is_valid))
    if not suspects.any() or (_box(inputs) is None and np.all(2 * suspects < np.maximum(valid, 1))):
        return None
    answers = answers._replace(implausible=is_suspect).best(inputs)
    with np.errstate(all="ignore"):
        return _box_too_small(inputs, answers, optimality) or _misfit(inputs, answers, optimality)


def noise_fault(noise_cov: Any, status: Any) -> str | None:
    """What is wrong with the covariances of the problems whose noise is invalid, if anything."""
    is_invalid = np.asarray(status) == Status.INVALID_NOISE.value
    if noise_cov is None or is_traced(noise_cov) or not is_invalid.any():
        return None
    given = np.asarray(as_numbers("noise_cov", noise_cov))
    each = np.broadcast_to(given, is_invalid.shape + given.shape[-2:])
    places: np.ndarray = np.argwhere(is_invalid)[:_MOST_COVARIANCES]
    with np.errstate(all="ignore"):
        return fault_of(np.array([each[tuple(place)] for place in places]))


def with_constellation(
    y: Any, h: Any, noise_var: Any, constellation: Any, *, stacklevel: int = 3, **optional: Any
) -> Inputs:
    """`check_inputs` for the analyses, which take BPSK if they are given no constellation.

    It warns if complex data belie that. A `noise_var` of `UNKNOWN` plays no part.
    """
    has_noise = noise_var is not UNKNOWN
    points = "bpsk" if constellation is None else constellation
    inputs = check_inputs(y, h, noise_var if has_noise else 1.0, points, **optional)
    is_doubtful = constellation is None and inputs.noise_is_complex and inputs.size
    if is_doubtful and not is_traced(inputs) and _is_no_bpsk(inputs, has_noise):
        warnings.warn(
            "the data are complex, and no BPSK vector explains y to within the noise, but BPSK is "
            "what is analysed if no constellation is given. Give one, such as 'qpsk' or 'bpsk'",
            RuntimeWarning,
            stacklevel=stacklevel,
        )
    return inputs


def _stray_noise_axis(inputs: Inputs) -> str | None:
    """A `noise_var` whose shape multiplies the batch by accident.

    An axis of any other length than rx's or the batch's is taken as a sweep over the noise.
    """
    shared = inputs.axes_of(*(name for name in inputs.arrays if name != "noise_var"))
    added = {inputs.batch_shape[axis] for axis in inputs.axes_of("noise_var") if axis not in shared}
    batch, rx = tuple(inputs.batch_shape[axis] for axis in shared), inputs.arrays["h"].shape[-2]
    shape = inputs.arrays["noise_var"].shape
    if not added & {rx, *batch}:
        return None
    remedies = []
    if added & {*batch}:
        remedies.append(f"For one variance a problem, give it the batch's shape, {batch}")
    if rx in added and shape[-2:] == (rx, rx):
        remedies.append("Pass a covariance as noise_cov")
    elif rx in added:
        remedies.append("For one variance an antenna, pass noise_cov=np.diag(variances)")
    return (
        f"noise_var of shape {shape} adds a batch axis that neither y nor h has, so each problem "
        f"is solved again for each of its values, in a batch of {inputs.batch_shape}. "
        f"{'. '.join(remedies)}. To sweep over the noise on purpose, broadcast y to that batch"
    )


def _box(inputs: Inputs) -> Float[np.ndarray, " levels"] | None:
    """The levels, if they are the caller's own and evenly spaced."""
    points = inputs.constellation
    if not isinstance(points, Grid) or points.name:
        return None
    levels = np.array(points.levels)
    return levels if np.allclose(np.diff(levels), levels[1] - levels[0], atol=0) else None


def _box_too_small(inputs: Inputs, answers: Answers, optimality: str) -> str | None:
    """Integer least squares whose answer presses on the edge of the given levels."""
    if (levels := _box(inputs)) is None:
        return None
    lowest, highest, step = float(levels[0]), float(levels[-1]), float(levels[1] - levels[0])
    is_on_edge = (answers.symbols < lowest + step / 2) | (answers.symbols > highest - step / 2)
    pressed = np.flatnonzero(answers.implausible & is_on_edge.any(-1))
    if not len(pressed):
        return None
    by_cost: np.ndarray = np.argsort(-answers.cost[pressed])
    worst = pressed[by_cost[: _affordable(inputs)]]
    # The noise alone lets a free fit gain this much, in one of the batch's problems.
    by_chance = special.chdtri(inputs.real_shape.sites, _FALSE_ALARMS / inputs.size)
    for position, case in zip(worst, _cases(inputs, answers, worst), strict=True):
        if case.cost(case.x) <= by_chance * case.variance:
            continue
        wider = _rounded_fit(case, step)
        is_outside = wider.min() < lowest - step / 2 or wider.max() > highest + step / 2
        enough = max(_FAR_BETTER * case.cost(wider), case.cost(wider) + by_chance * case.variance)
        if not (is_outside and case.cost(case.x) > enough):
            continue
        is_trusted = optimality == "always" or (optimality == "mostly" and len(case.x) <= 32)
        if is_trusted or _least_in_box(case, lowest, highest) > enough:
            place = [int(k) for k in np.unravel_index(position, inputs.batch_shape)]
            subject = f"the answer at {place}" if place else "the answer"
            return (
                f"{subject} presses on the edge of the levels "
                f"{lowest:g} to {highest:g}, and one with levels from {wider.min():g} to "
                f"{wider.max():g} fits y far better. Unless the bounds are meant, widen "
                "constellation, or search all integers with jm.lattice.closest, which is --levels "
                "all on the command line"
            )
    return None


def _rounded_fit(case: _Solved, step: float) -> np.ndarray:
    """Babai's point on the levels' lattice without its bounds. A slight ridge keeps it near x."""
    sites = len(case.x)
    with_ridge: np.ndarray = np.vstack([case.h, 1e-6 * np.eye(sites)])
    q, upper = np.linalg.qr(step * with_ridge)
    target, moves = q[: len(case.y)].T @ (case.y - case.h @ case.x), np.zeros(sites)
    for j in reversed(range(sites)):
        centre: np.floating = (target[j] - upper[j] @ moves) / upper[j, j]
        moves[j] = centre.round()
    return case.x + step * moves


def _least_in_box(case: _Solved, lowest: float, highest: float) -> float:
    """No vector within the bounds beats this cost, whatever the detector."""
    from scipy.optimize import lsq_linear  # it is slow to import, and rarely needed

    return case.cost(lsq_linear(case.h, case.y, (lowest, highest), method="bvls").x)


def _misfit(inputs: Inputs, answers: Answers, optimality: str) -> str | None:
    """Answers that fit far worse than the noise allows, across the batch.

    A weak detector's answers do that on honest data too, and any detector's can at a low SNR. So
    the warning needs a second sign, which honest data cannot produce.
    """
    valid = np.flatnonzero(answers.status == Status.OK)
    if 2 * answers.implausible.sum() < max(len(valid), 1):
        return None
    spread = np.linspace(0, len(valid) - 1, min(_affordable(inputs), len(valid))).astype(int)
    sample, points = _cases(inputs, answers, valid[spread]), inputs.constellation
    energies, (rows, sites) = _site_energies(points, answers.symbols.shape[-1]), sample[0].h.shape
    noisy = [case for case in sample if case.variance > 0]  # zero claims nothing about the fit
    excess = _excess([case.cost(case.x) / case.variance for case in noisy], rows)
    if noisy and not excess:
        return None

    opening = "the answers fit y far worse than noise_var allows"
    expected = [np.sum(c.h**2 @ energies) + rows * c.variance for c in sample]
    energy_ratio = float(np.median([c.y @ c.y for c in sample] / np.array(expected)))
    margin = 1 if len(sample) * min(rows, sites) >= _FEWEST_SITES else 3
    if energy_ratio > _TOO_STRONG * margin or (energy_ratio < _TOO_WEAK / margin and points.name):
        grid_advice = _grid_advice(points) if energy_ratio > 1 else ""
        return (
            f"{opening}, and y has about {_rounded(energy_ratio)} times the energy that h, the "
            f"constellation and noise_var give. {grid_advice}"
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
    return float(ratio) if ratio > _FAR and chance < _FALSE_ALARMS else 0.0


def _is_easy(sample: list[_Solved], energies: np.ndarray, shape: Shape) -> bool:
    """Whether the median capacity exceeds the rate by a bit per dimension."""

    def capacity(case: _Solved) -> float:
        gains = np.linalg.svdvals(case.h * np.sqrt(energies)) ** 2
        return sum(math.log2(1 + gain / case.variance) for gain in gains) / 2

    needed = np.sum(np.log2(shape.choices) + shape.parts)
    return shape.rows >= shape.dimensions and bool(np.median([*map(capacity, sample)]) > needed)


def _unexplained(case: _Solved) -> float:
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


def _site_energies(points: Modulation, tx: int) -> Float[np.ndarray, " sites"]:
    """Each site's mean square, if all symbols are equally likely."""
    if isinstance(points, Table):
        by_part = [np.real(points.points), np.imag(points.points)][: points.parts]
        return np.hstack([np.broadcast_to(np.mean(part**2, 0), tx) for part in by_part])
    streams = points.streams if isinstance(points, Mixed) else (points,) * tx
    parts = range(points.parts)
    return np.array([s.energy / s.parts * (part < s.parts) for part in parts for s in streams])


def _affordable(inputs: Inputs) -> int:
    """How many of these problems a check may factorize."""
    rows, columns = inputs.real_shape.rows, inputs.real_shape.dimensions
    return int(np.clip(_MOST_WORK // (rows * columns * min(rows, columns)), 1, _MOST_PROBLEMS))


def _cases(inputs: Inputs, answers: Answers, positions: Int[np.ndarray, " k"]) -> list[_Solved]:
    picked = jax.tree.map(np.asarray, inputs).take(positions).arrays
    each = ({name: x[k % len(x)] for name, x in picked.items()} for k in range(len(positions)))
    symbols = answers.symbols[positions]
    return [_case(given, inputs, x) for given, x in zip(each, symbols, strict=True)]


def _case(given: dict[str, Any], inputs: Inputs, x: Inexact[np.ndarray, " tx"]) -> _Solved:
    """From the arrays of one problem among `inputs`, and its answer."""
    given = {name: np.asarray(value, np.result_type(value, float)) for name, value in given.items()}
    y, h, variance = given["y"], given["h"], float(given["noise_var"])
    if "noise_cov" in given:
        values, vectors = linalg.eigh(given["noise_cov"])
        given["whitener"] = (vectors / np.sqrt(np.abs(values).clip(values[-1] * 1e-16))).conj().T
    if "whitener" in given:
        y, h = given.get("white_y", given["whitener"] @ y), given["whitener"] @ h
    if inputs.noise_is_complex:
        h = np.hstack([h, 1j * h][: inputs.constellation.parts])
        y, h, variance = np.concatenate([y.real, y.imag]), np.vstack([h.real, h.imag]), variance / 2
    scale = float(np.abs(h).max()) or 1.0
    sites = np.concatenate([x.real, x.imag][: inputs.constellation.parts]).astype(float)
    return _Solved(y / scale, h / scale, variance / scale / scale, sites)


def _is_no_bpsk(inputs: Inputs, has_noise: bool) -> bool:
    """Whether the first few problems leave more of y unexplained than their noise could."""
    on_host, tx = jax.tree.map(np.asarray, inputs), inputs.real_shape.sites
    count = min(inputs.size, max(_BPSK_PROBLEMS * _MOST_ENUMERATED // max(tx, _MOST_ENUMERATED), 1))
    misses = noise = rows = 0.0
    for position in range(count):
        one = on_host.take(np.array([position])).arrays
        y, h, noise_var = (one[name][0].astype(complex) for name in ("y", "h", "noise_var"))
        energy = np.vdot(y, y).real
        if not (np.isfinite(h).all() and 0 < energy < np.inf and noise_var.real >= 0):
            continue
        if has_noise:
            misses += _least_cost(y, h) / (noise_var.real + _ROUNDING * energy)
            rows += len(y)
        else:
            misses, noise = misses + _least_cost(y, h) / energy, noise + _UNKNOWN_NOISE
    return bool(misses > (special.gammainccinv(rows, _BPSK_FALSE_ALARMS) if rows else noise))


def _least_cost(y: Complex[np.ndarray, " rx"], h: Complex[np.ndarray, "rx tx"]) -> float:
    """That of the best BPSK vector, or for many streams that of the best real vector."""
    real_y: np.ndarray = np.concatenate([y.real, y.imag])[:, None]
    real_h: np.ndarray = np.vstack([h.real, h.imag])
    if h.shape[1] <= _MOST_ENUMERATED:
        x = np.array(list(itertools.product((1, -1), repeat=h.shape[1]))).T
    else:
        x = np.linalg.lstsq(real_h, real_y)[0]
    residuals: np.ndarray = real_y - real_h @ x
    return float((residuals**2).sum(0).min())
