"""Moving each problem next to the origin, where its numbers are small and keep their digits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..model.status import Status
from .basis import LARGEST_INTEGER, Basis
from .nearest import babai
from .precision import SPLIT_ERROR, compensated_residual, split_product

_PASSES = 8  # each gains the digits that the condition number leaves
_TOLERANCE = 1e-10  # of a residual, over the least pivot


class Centred(NamedTuple):
    """x = centre + unimodular @ step has the cost unit²·(‖z − upper @ step‖² + misfit)."""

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


def centred(
    basis: Basis,
    y: Float[np.ndarray, "matrices uses rx"],
    y_lost: Float[np.ndarray, "matrices uses rx"] | None,
    reals: int,
) -> Centred:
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
    return Centred(centre, z, np.vecdot(outside, outside), status)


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
