"""The closest lattice points to a batch of vectors: LLL reduction, and then an exact search."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int, Num

from ..model.status import Status
from ..support.checks import check_result, whole_number
from . import inputs
from .basis import LARGEST_INTEGER, Basis, reduced_basis
from .inputs import warn_about
from .nearest import SAMPLE, Group, Neighbours, Solve, babai, nearest, neighbours_for, run_blocks
from .precision import SPLIT_ERROR, compensated_residual, lost_by_float64, split_product

_PASSES = 8  # of iterative refinement. Each gains the digits that the condition number leaves
_TOLERANCE = 1e-10  # of a residual, over the least pivot


@dataclasses.dataclass(frozen=True)
class Closest:
    """Each problem's candidates from `closest`, the best first.

    A bad problem has zeros for its integers, and NaN for the rest.

    Attributes:
        integers: `[..., candidates, n]`, as int64, or as complex128 for Gaussian integers.
        reals: The unknowns that `real` marks, fitted to each candidate, `[..., candidates, reals]`.
        cost: rᴴ·noise_cov⁻¹·r for the residual r = y − h @ x, `[..., candidates]`.
        status: The values of `jm.Status`, `[...]`. `OK` is a proof that no other integers cost
            less, beyond the rounding of the costs.
    """

    integers: Num[np.ndarray, "*batch candidates n"]
    reals: Inexact[np.ndarray, "*batch candidates reals"]
    cost: Float[np.ndarray, "*batch candidates"]
    status: Int[np.ndarray, "*batch"]

    @property
    def ratio(self) -> Float[np.ndarray, "*batch"]:
        """The second cost over the first, for the ratio test, `[...]`."""
        if self.cost.shape[-1] < 2:
            raise ValueError("ratio needs a second cost; call closest with candidates=2")
        with np.errstate(all="ignore"):
            return self.cost[..., 1] / self.cost[..., 0]


def closest(
    y: Any,
    h: Any = None,
    *,
    noise_cov: Any = None,
    candidates: int = 1,
    real: Any = None,
    max_nodes: int = inputs.MAX_NODES,
) -> Closest:
    """Find the integer vectors x with the least (y − h @ x)ᴴ·noise_cov⁻¹·(y − h @ x).

    There are no bounds on x. If any array is complex, x is a vector of Gaussian integers.

    Args:
        y: `[..., rx]`. In GNSS, these are the float ambiguities in cycles.
        h: `[..., rx, n]`, with independent columns. None is the identity.
        noise_cov: The covariance of y, `[..., rx, rx]`. None is the identity.
        candidates: How many of the best vectors to give, up to 512.
        real: The unknowns that need not be integers, as indices or as n booleans.
        max_nodes: The search's budget for each problem. Past it, the candidates are the best so
            far, and the status is `BUDGET_EXHAUSTED`.

    Returns:
        A `Closest` of NumPy arrays, with `integers[..., candidates, n]`, `cost[..., candidates]`
        and `status[...]`.

    Examples:
        >>> found = closest([1.4, 2.7], noise_cov=[[1.0, 0.99], [0.99, 1.0]], candidates=2)
        >>> found.integers.tolist()
        [[2, 3], [1, 2]]
    """
    k = whole_number("candidates", candidates, 1, inputs.MAX_CANDIDATES)
    max_nodes = whole_number("max_nodes", max_nodes, 1, 2**31 - 1)
    y, h, covariance, batch = _checked(y, h, noise_cov)
    rx, n = (y.shape[-1],) * 2 if h is None else h.shape[-2:]
    is_complex = any(map(np.iscomplexobj, (y, h, covariance)))
    inputs.check_size(rx, n, is_complex)
    is_real, count, parts = inputs.real_mask(real, n), math.prod(batch), 1 + is_complex
    check_result(8.0 * count * k * (parts * n + 1))

    order, reals = np.argsort(~is_real, stable=True), int(is_real.sum())
    if reals:
        h = (np.eye(n) if h is None else h)[..., order]
    elif h is None and covariance is None:
        h = np.eye(n)
    kind, front = complex if is_complex else float, (*batch, k)
    found = Closest(
        np.zeros((count, k, n - reals), complex if is_complex else np.int64),
        np.zeros((count, k, reals), kind),
        np.zeros((count, k)),
        np.zeros(count, np.int32),
    )
    if count:
        rows = np.arange(y.size // rx).reshape(y.shape[:-1])
        vectors = np.ascontiguousarray(y, kind).reshape(-1, rx).view(float)
        if (lost := lost_by_float64(y)) is not None:
            lost = np.ascontiguousarray(lost, kind).reshape(-1, rx).view(float)
        problems = _Problems(vectors, lost, np.broadcast_to(rows, batch).ravel(), found, max_nodes)
        groups = _groups(problems, h, covariance, batch)
        run_blocks(
            groups, parts**2 * rx * (n if covariance is None else rx), parts * max(k * n, rx)
        )
    warn_about(found.status)
    return Closest(
        found.integers.reshape(*front, n - reals),
        found.reals.reshape(*front, reals),
        found.cost.reshape(front),
        found.status.reshape(batch),
    )


def _checked(y: Any, h: Any, noise_cov: Any) -> tuple[np.ndarray, Any, Any, tuple[int, ...]]:
    y = inputs.concrete("y", y, 1, "[..., rx]")
    shapes = {"y": y.shape[:-1]}
    if h is not None:
        h = inputs.concrete("h", h, 2, "[..., rx, n]")
        shapes["h"] = h.shape[:-2]
        if h.shape[-2] != y.shape[-1]:
            raise ValueError(f"h must have a row for each entry of y {y.shape}; got {h.shape}")
    if noise_cov is not None:
        noise_cov = inputs.as_covariance(noise_cov, y.shape[-1])
        shapes["noise_cov"] = noise_cov.shape[:-2]
    try:
        return y, h, noise_cov, np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the leading axes must broadcast; got {listed}") from None


@dataclasses.dataclass(frozen=True)
class _Problems:
    """A call's problems as real vectors, and the flat result that its blocks fill in."""

    y: Float[np.ndarray, "vectors rx"]
    y_lost: Float[np.ndarray, "vectors rx"] | None  # what float64 has rounded off
    row: Int[np.ndarray, " count"]  # each problem's in `y`
    found: Closest
    max_nodes: int

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.found.reals)

    @property
    def reals(self) -> int:
        return self.found.reals.shape[2] * (1 + self.is_complex)

    def solver(self, basis: Basis, members: Int[np.ndarray, "matrices uses"]) -> Solve:
        upper, reals = basis.upper[:, self.reals :, self.reals :], self.reals
        k, uses = self.found.cost.shape[1], members.shape[1]

        def sample() -> np.ndarray:
            spread = members[:, :: -(-uses // SAMPLE)]
            return self._centred(basis, spread).z[..., reals:]

        neighbours = neighbours_for(upper, sample, k, uses)
        return lambda uses: self._solve(basis, neighbours, members[:, uses])

    def _centred(self, basis: Basis, members: np.ndarray) -> "_Centred":
        rows = self.row[members]
        lost = None if self.y_lost is None else self.y_lost[rows]
        return _centre(basis, self.y[rows], lost, self.reals)

    def _solve(self, basis: Basis, neighbours: Neighbours, members: np.ndarray) -> None:
        reals, found, k = self.reals, self.found, self.found.cost.shape[1]
        near = self._centred(basis, members)
        upper, z = basis.upper[:, reals:, reals:], near.z[..., reals:]
        steps, cost, is_proved = nearest(upper, z, k, neighbours, self.max_nodes, near.status == 0)
        x = near.moved(basis, steps)
        cost = (cost + near.misfit[..., None]) * basis.unit[:, None, None] ** 2
        is_bad = near.status != Status.OK
        x[is_bad], cost[is_bad] = np.where(np.arange(x.shape[3]) < reals, np.nan, 0), np.nan
        x = x.view(found.reals.dtype)
        found.reals[members], found.integers[members] = np.split(x, [found.reals.shape[2]], 3)
        found.cost[members] = cost
        found.status[members] = np.where(is_bad | is_proved, near.status, Status.BUDGET_EXHAUSTED)


def _groups(problems: _Problems, h: Any, covariance: Any, batch: tuple[int, ...]) -> list[Group]:
    """The problems by their distinct pair of matrices, and those by their number of problems."""
    (hs, which_h), (covariances, which_covariance) = (
        (None, np.array(0)) if x is None else inputs.distinct(x) for x in (h, covariance)
    )
    span = int(which_covariance.max()) + 1
    pair = np.broadcast_to(which_h * span + which_covariance, batch).ravel()
    by_pair = np.argsort(pair, stable=True)
    pairs, first, uses = np.unique(pair[by_pair], return_index=True, return_counts=True)

    def prepare(own: np.ndarray, count: int, matrices: slice) -> Solve:
        places = divmod(pairs[own[matrices]], span)
        own_h, own_covariance = (
            None if x is None else inputs.real_matrices(x[place], problems.is_complex)
            for x, place in zip((hs, covariances), places, strict=True)
        )
        members = by_pair[first[own[matrices], None] + np.arange(count)]
        basis = reduced_basis(own_h, own_covariance, problems.reals)
        if hs is not None:
            basis.status[inputs.is_rounded(hs[places[0]])] = Status.INSUFFICIENT_PRECISION
        return problems.solver(basis, members)

    owners = {int(count): np.flatnonzero(uses == count) for count in np.unique(uses)}
    return [Group(len(own), n, functools.partial(prepare, own, n)) for n, own in owners.items()]


class _Centred(NamedTuple):
    """Problems moved next to the origin, where their numbers are small and keep their digits.

    x = centre + unimodular @ step has the cost unit²·(‖z − upper @ step‖² + misfit).
    """

    centre: Float[np.ndarray, "matrices uses n"]
    z: Float[np.ndarray, "matrices uses n"]  # zero for a bad problem
    misfit: Float[np.ndarray, "matrices uses"]
    status: Int[np.ndarray, "matrices uses"]

    def moved(
        self, basis: Basis, steps: Float[np.ndarray, "matrices uses k integers"]
    ) -> Float[np.ndarray, "matrices uses k n"]:
        """x after these steps of the integers, with the other unknowns fitted to them."""
        matrices, uses, k, integers = steps.shape
        reals, flat = self.z.shape[2] - integers, steps.reshape(matrices, uses * k, integers)
        if reals:
            left = np.repeat(self.z[..., :reals], k, 1) - flat @ basis.upper[:, :reals, reals:].mT
            flat = np.concatenate([babai(basis.upper[:, :reals, :reals], left, reals), flat], 2)
        return self.centre[:, :, None] + (flat @ basis.unimodular.mT).reshape(matrices, uses, k, -1)


def _centre(
    basis: Basis,
    y: Float[np.ndarray, "matrices uses rx"],
    y_lost: Float[np.ndarray, "matrices uses rx"] | None,
    reals: int,
) -> _Centred:
    """Babai's point for y + y_lost, by iterative refinement from accurate residuals."""
    h, upper = basis.h, basis.upper
    status = np.where(np.isfinite(y).all(2), basis.status[:, None], Status.NONFINITE_INPUT)

    def whitened(residual: np.ndarray) -> np.ndarray:
        white = residual if basis.whitener is None else residual @ basis.whitener.mT
        return white / basis.unit[:, None, None]

    centre = np.round(y) if h is None else np.zeros((*y.shape[:2], upper.shape[2]))
    step = babai(upper, whitened(y - centre if h is None else y) @ basis.q, reals)
    for _ in range(_PASSES):
        centre += step @ basis.unimodular.mT
        residual = y - centre if h is None else _residual(basis, h, y, centre)
        white = whitened(residual if y_lost is None else residual + y_lost)
        z = white @ basis.q
        step = babai(upper, z, reals)
        is_near = (np.abs(step[..., reals:]) <= 2).all(2)
        is_near &= (np.abs(centre[..., reals:]) < LARGEST_INTEGER).all(2)
        if (is_near | (status != Status.OK)).all():
            break
        step[is_near] = 0  # so that an answer does not depend on how long the others take

    status[(status == Status.OK) & ~is_near] = Status.INSUFFICIENT_PRECISION
    z[status != Status.OK] = 0
    outside = white - z @ basis.q.mT if y.shape[2] > z.shape[2] else z[..., :0]
    return _Centred(centre, z, np.vecdot(outside, outside), status)


def _residual(basis: Basis, h: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """y − h @ x. Only a huge x or a very fine lattice needs the slower, compensated sum."""
    exact, rest = split_product(x, h.mT)
    residual = y - exact - rest
    gain = 1 if basis.whitener is None else np.abs(basis.whitener).sum(2).max(1)
    allowed = _TOLERANCE * basis.unit * np.abs(np.linalg.diagonal(basis.upper)).min(1)
    most = allowed / (SPLIT_ERROR * gain * np.abs(h).sum(2).max(1))
    matrix, use = np.nonzero(np.abs(x) @ np.ones(x.shape[2]) > most[:, None])
    for each in np.unique(matrix):
        due = each, use[matrix == each]
        residual[due] = compensated_residual(y[due], h[each], x[due])
    return residual
