"""Factorizations across lanes. Large matrices go to the platform's library, one at a time.

Least squares works on h itself, since hᵀh would square the condition number.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact, Int

from . import platform
from .lanes import at, diagonal, loop, places, put, stored, take
from .regroup import per_lane
from .sums import dot, matmul, matvec, squares

_SAFE_RIDGE = 5e-5  # against the Gram matrix's Frobenius norm


class Triangle(NamedTuple):
    """‖y − hx‖² + Σ ridge·x² = ‖z − upper @ x‖² + misfit, for every x."""

    upper: Float[Array, "n n *#lanes"]
    z: Float[Array, "n *#lanes"]
    misfit: Float[Array, "*#lanes"]
    strength: Float[Array, "n *#lanes"]  # a pivot's square less its ridge, without the cancelling


def triangularize(
    h: Float[Array, "m n *#lanes"],
    ridge: Float[Array, "n *#lanes"],
    y: Float[Array, "m *#lanes"],
    gram: Float[Array, "n n *#lanes"] | None = None,
) -> Triangle:
    """Householder's QR of diag(√ridge) stacked on h. The ridge must be positive.

    Lanes that share `h` and `ridge` share the factorization. If `gram` is given, a large
    matrix takes the shorter way through it wherever its ridge ensures three digits.
    """
    (rows, n), root = h.shape[:2], jnp.sqrt(ridge)
    own = jnp.broadcast_shapes(h.shape[2:], ridge.shape[1:])
    h = jnp.broadcast_to(h, (rows, n, *own))
    y = jnp.broadcast_to(y, (rows, *jnp.broadcast_shapes(own, y.shape[1:])))
    if _is_large(n):
        upper, z, misfit = _triangularize_by_library(h, root, y, gram)
        place, norms = places(n, ridge.ndim), squares(h)
        unexplained = norms - squares(jnp.where(place[:, None] < place[None], upper, 0))
        strength = jnp.where(ridge < norms, diagonal(upper) ** 2 - ridge, unexplained)
        return Triangle(upper, z, misfit, strength)
    # y is one more column, unless its lanes would make h's grow.
    is_apart = y.shape[1:] != own
    parts = [h, y[:, None]] if is_apart else [jnp.concatenate([h, y[:, None]], 1)]
    place = places(parts[0].shape[1], ridge.ndim)

    def reflect(j: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        parts, tops, strength = carry
        column = stored(at(parts[0], j, axis=1))
        first, *others = (stored(dot(part, column[:, None])) for part in parts)
        strength = put(strength, j, at(first, j))
        pivot = jnp.sqrt(at(first, j) + at(ridge, j))[None]
        first = jnp.where(place > j, first, jnp.where(place == j, pivot**2, 0))
        tops = [put(top, j, row / pivot) for top, row in zip(tops, [first, *others], strict=True)]
        mirror = (column / (pivot + at(root, j)[None]))[:, None]
        parts = [x - mirror * at(top, j)[None] for x, top in zip(parts, tops, strict=True)]
        return parts, tops, strength

    tops = [jnp.zeros((n, *x.shape[1:]), x.dtype) for x in parts]
    parts, tops, strength = loop(n, reflect, (parts, tops, jnp.zeros_like(h[0])))
    return Triangle(tops[0][:, :n], tops[-1][:, -1], squares(parts[-1][:, -1]), strength)


def invert(upper: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """The inverse of an upper triangle."""
    n = len(upper)
    if _is_large(n):
        return per_lane(_invert_by_halves, upper.shape[2:], upper)
    place, pivots = places(n, upper.ndim - 1), diagonal(upper)

    def eliminate(j: Array, inverse: Array) -> Array:
        column = stored(at(inverse, j, axis=1) / at(pivots, j)[None])
        return inverse - column[:, None] * jnp.where(place > j, at(upper, j), 0)[None]

    identity = jnp.broadcast_to(place[:, None] == place[None], upper.shape).astype(upper.dtype)
    return loop(n, eliminate, identity) / pivots[None]


def decorrelate(
    covariance: Inexact[Array, "m m *#lanes"], *matrices: Inexact[Array, "m _ *#lanes"]
) -> tuple[Bool[Array, "*#lanes"], list[Inexact[Array, "m _ *#lanes"]]]:
    """Whether `covariance` has a Cholesky factor, and each matrix divided by that factor."""
    size, own = len(covariance), covariance.shape[2:]
    if _is_large(size):
        identity = jnp.eye(size, dtype=covariance.dtype)
        inverse = per_lane(
            lambda c: solve_triangular(jnp.linalg.cholesky(c), identity, lower=True),
            own,
            covariance,
        )
        return jnp.isfinite(inverse).all((0, 1)), [matmul(inverse, x) for x in matrices]
    place = places(size, covariance.ndim)

    def eliminate(j: Array, matrices: list[Array]) -> list[Array]:
        scale = lax.rsqrt(at(matrices[0], j, j).real).astype(covariance.dtype)[None, None]
        column = stored(at(matrices[0], j, axis=1)[:, None] * scale)
        rows = [stored(at(x, j)[None] * scale) for x in matrices]
        return [
            jnp.where(place > j, x - column * row, jnp.where(place == j, row, x))
            for x, row in zip(matrices, rows, strict=True)
        ]

    first = [x + jnp.zeros((1, 1, *own), x.dtype) for x in (covariance, *matrices)]
    factor, *divided = loop(size, eliminate, first)
    return jnp.isfinite(diagonal(factor)).all(0), divided


def surest_first(covariance: Float[Array, "n n *lanes"]) -> Int[Array, "n *lanes"]:
    """Again and again, pick the variable with the least variance given those already picked."""
    if _is_large(len(covariance)) and platform.current().is_serial:
        return per_lane(_pivots, covariance.shape[2:], covariance)
    return _pivots(covariance)


def _pivots(covariance: Array) -> Array:
    place = places(len(covariance), covariance.ndim - 1)

    def pick(covariance: Array, variance: Array) -> tuple[Array, Array]:
        least = lax.argmin(variance, 0, jnp.int32)[None]
        scale = lax.rsqrt(jnp.maximum(take(variance, least), 1e-12))
        return least, take(covariance, least)[0] * scale

    def fix(depth: Array, carry: tuple) -> tuple:
        covariance, variance, order, picked, column = carry
        covariance -= column[:, None] * column[None]
        # Rounding may ruin a variance, but every variable must still come up exactly once.
        is_fixed = jnp.isinf(variance) | (place == picked)
        variance = jnp.where(is_fixed, jnp.inf, jnp.nan_to_num(variance - column**2))
        return covariance, variance, put(order, depth, picked), *pick(covariance, variance)

    variance = jnp.nan_to_num(diagonal(covariance))
    first = covariance, variance, jnp.zeros_like(variance, jnp.int32), *pick(covariance, variance)
    return loop(len(variance), fix, first)[2]


def _invert_by_halves(upper: Float[Array, "n n"], halvings: int = 2) -> Array:
    """Halving spares a solver the zeros. It solves from the right, since `inverse @ upper` must be
    the identity to rounding; from the left, that error would grow as the condition number squared.
    """
    half = len(upper) // 2
    if not (halvings and _is_large(len(upper))):
        return lax.linalg.triangular_solve(upper, jnp.eye(len(upper), dtype=upper.dtype))
    top, bottom = upper[:half, :half], upper[half:, half:]
    first, second = _invert_by_halves(top, halvings - 1), _invert_by_halves(bottom, halvings - 1)
    corner = lax.linalg.triangular_solve(bottom, -first @ upper[:half, half:])
    return jnp.block([[first, corner], [jnp.zeros_like(corner.T), second]])


def _is_large(size: int) -> bool:
    return size > platform.current().library_beyond


def _triangularize_by_library(
    h: Array, root: Array, y: Array, gram: Array | None
) -> tuple[Array, ...]:
    n, own = len(root), h.shape[2:]

    def by_qr(h: Array, root: Array, y: Array, gram: Array | None) -> tuple[Array, ...]:
        # Built transposed, as LAPACK reads it.
        top, bottom = jnp.diag(jnp.pad(root, (0, 1)))[:, :n], jnp.concatenate([h.T, y[None]])
        r = jnp.linalg.qr(jnp.concatenate([top, bottom], 1).T, mode="r")
        return r[:n, :n], r[:n, n], r[n, n] ** 2

    def by_cholesky(h: Array, root: Array, y: Array, gram: Array) -> tuple[Array, ...]:
        lower = lax.linalg.cholesky(gram + jnp.diag(root**2), symmetrize_input=False)
        z = solve_triangular(lower, y @ h, lower=True)
        return lower.T, z, jnp.maximum(y @ y - z @ z, 0)

    def by_either(h: Array, root: Array, y: Array, gram: Array) -> tuple[Array, ...]:
        is_safe = root.min() ** 2 > _SAFE_RIDGE * jnp.sqrt(jnp.sum(gram**2))
        return lax.cond(is_safe, by_cholesky, by_qr, h, root, y, gram)

    if y.shape[1:] == own:
        return per_lane(by_qr if gram is None else by_either, own, h, root, y, gram)
    q, upper = per_lane(
        lambda h, root: tuple(jnp.linalg.qr(jnp.concatenate([jnp.diag(root), h]))), own, h, root
    )
    z = matvec(q[n:].swapaxes(0, 1), y)
    rest = matvec(q, z) - jnp.pad(y, [(n, 0)] + [(0, 0)] * len(own))
    return upper, z, squares(rest)
