"""Factorizations and the pseudo-inverse across lanes. Large matrices go to a library.

Least squares works on h itself, since hᴴh would square the condition number.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact, Int

from ..support.complex_numbers import abs_squared, conj, divided, parts_of, real_part
from . import platform
from .autodiff import saved_for_backward, with_jvp
from .gathering import where_needed
from .lanes import at, diagonal, iota, materialized, put, take
from .loops import cond, loop
from .regroup import per_lane
from .selection import approx_argmin
from .sums import (
    adjoint_matmul,
    dot,
    inverse_permutation,
    matmul,
    matvec,
    maximum,
    minimum,
    squared_norm,
    tangent_times,
    times_tangent,
    total,
)

_SAFE_RIDGE = 5e-5  # against the Gram matrix's Frobenius norm
_PATHS_PER_COLUMN = 16  # what a QR weighs in a beam's paths, which sets the size of its groups


_SVD_BEYOND = 16  # columns. Past these, LAPACK finds a pseudo-inverse faster on a CPU


class RegularizedQR(NamedTuple):
    """‖y − hx‖² + Σ ridge·|x|² = ‖z − upper @ x‖² + misfit, for every x. The pivots are real."""

    upper: Inexact[Array, "n n *#lanes"]
    z: Inexact[Array, "n *#lanes"]
    residual_energy: Float[Array, "*#lanes"]
    signal_energy: Float[Array, "n *#lanes"]  # pivot² − ridge, computed without cancellation


class SortedQR(NamedTuple):
    """Up to a constant, ‖y − hx‖² + Σ ridge·x² = Σ_d (z_d − rows[d]·x − pivots[d]·x[order[d]])².

    The columns stay in their own order. Row d is zero but at the columns `order[:d]`.
    """

    rows: Inexact[Array, "n n *#lanes"]
    pivots: Float[Array, "n *#lanes"]
    z: Inexact[Array, "n *#lanes"]
    order: Int[Array, "n *#lanes"]


def regularized_qr(
    h: Inexact[Array, "m n *#lanes"],
    ridge: Float[Array, "n *#lanes"],
    y: Inexact[Array, "m *#lanes"],
    gram: Inexact[Array, "n n *#lanes"] | None = None,
) -> RegularizedQR:
    """Householder's QR of h with diag(√ridge) on top of it. The ridge must be positive.

    Lanes that share `h` and `ridge` share the factorization. If `gram` is given, a large
    matrix takes the shorter way through it wherever its ridge ensures three digits.
    """
    (rows, n), own = h.shape[:2], jnp.broadcast_shapes(h.shape[2:], ridge.shape[1:])
    h = jnp.broadcast_to(h, (rows, n, *own))
    y = jnp.broadcast_to(y, (rows, *jnp.broadcast_shapes(own, y.shape[1:])))
    if gram is None or not _is_large(n * parts_of(h)) or y.shape[1:] != own:
        return _by_qr(h, ridge, y)
    is_safe = minimum(ridge) > _SAFE_RIDGE * jnp.sqrt(jnp.sum(abs_squared(gram), (0, 1)))
    is_safe, inputs = jnp.broadcast_to(is_safe, own), (h, ridge, y, gram)

    def by_qr(h: Array, ridge: Array, y: Array, _: Array) -> RegularizedQR:
        return _by_qr(h, ridge, y)

    def by_either(is_safe: Array, *inputs: Array) -> RegularizedQR:
        return cond(is_safe, _by_cholesky, by_qr, *inputs)

    if platform.current().is_serial:  # there `per_lane` is a loop, so `cond` runs only one branch
        return per_lane(by_either, len(own), is_safe, *inputs)
    return where_needed(~is_safe, by_qr, inputs, _by_cholesky(*inputs), paths=_PATHS_PER_COLUMN * n)


def _by_qr(h: Array, ridge: Array, y: Array) -> RegularizedQR:
    n, own = len(ridge), jnp.broadcast_shapes(h.shape[2:], ridge.shape[1:])
    h = jnp.broadcast_to(h, (len(h), n, *own))
    if n * parts_of(h) > platform.current().library_qr_beyond:
        return _with_signal_energy(h, ridge, *_by_library_qr(h, jnp.sqrt(ridge), y))
    parts, panels = _with_column(h, y), []
    for first, end in platform.panels(n):
        parts, tops, signal_energy = _reflect(parts, ridge[first:end])
        panels.append((_padded(tops[0], first, 0, axis=1)[:, :n], tops[-1][:, -1], signal_energy))
        if end < n:
            # The compiler folds one step's update into the next, but more would read too much.
            rest = parts[0][:, end - first :]
            parts = [materialized(rest) if end % 2 else rest, *parts[1:]]
    upper, z, signal_energy = (jnp.concatenate(x) for x in zip(*panels, strict=True))
    return RegularizedQR(upper, z, squared_norm(parts[-1][:, -1]), signal_energy)


def _reflect(parts: list[Array], ridge: Array) -> tuple[list[Array], list[Array], Array]:
    """Householder steps for the first `len(ridge)` columns: what is left of `parts`, the
    triangle's new rows, and their signal energies.
    """
    place, root = iota(parts[0].shape[1], ridge.ndim), jnp.sqrt(ridge)

    def step(j: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        parts, tops, signal_energy = carry
        column = _kept(at(parts[0], j, axis=1), len(ridge))
        first, *others = (materialized(dot(part, conj(column)[:, None])) for part in parts)
        signal_energy = put(signal_energy, j, real_part(at(first, j)))
        pivot = jnp.sqrt(real_part(at(first, j)) + at(ridge, j))[None]
        first = jnp.where(place > j, first, jnp.where(place == j, pivot**2, 0))
        new = [divided(row, pivot) for row in (first, *others)]
        tops = [put(top, j, row) for top, row in zip(tops, new, strict=True)]
        rows = [materialized(divided(at(top, j), pivot + at(root, j)[None])) for top in tops]
        parts = [x - column[:, None] * row[None] for x, row in zip(parts, rows, strict=True)]
        return parts, tops, signal_energy

    tops = [jnp.zeros((len(ridge), *x.shape[1:]), x.dtype) for x in parts]
    return loop(len(ridge), step, (parts, tops, jnp.zeros_like(tops[0][:, 0], ridge.dtype)))


def _by_cholesky(h: Array, ridge: Array, y: Array, gram: Array) -> RegularizedQR:
    def factor(h: Array, ridge: Array, y: Array, gram: Array) -> tuple[Array, ...]:
        # A complex Gram matrix's transpose is its conjugate, which LAPACK reads without a copy.
        shifted = (gram.T if jnp.iscomplexobj(gram) else gram) + jnp.diag(ridge)
        lower = lax.linalg.cholesky(shifted, symmetrize_input=False)
        z = conj(solve_triangular(lower, conj(y) @ h, lower=True))
        return lower.T, z, jnp.maximum(real_part(conj(y) @ y - conj(z) @ z), 0)

    return _with_signal_energy(h, ridge, *per_lane(factor, y.ndim - 1, h, ridge, y, gram))


def _by_library_qr(h: Array, root: Array, y: Array) -> tuple[Array, ...]:
    n, own = len(root), h.shape[2:]

    def factor(h: Array, root: Array, y: Array) -> tuple[Array, ...]:
        # Built transposed, as LAPACK reads it.
        top, bottom = jnp.diag(jnp.pad(root, (0, 1)))[:, :n], jnp.concatenate([h.T, y[None]])
        r = jnp.linalg.qr(jnp.concatenate([top, bottom], 1).T, mode="r")
        return r[:n, :n], r[:n, n], abs_squared(r[n, n])

    def factor_alone(h: Array, root: Array) -> tuple[Array, ...]:
        return tuple(jnp.linalg.qr(jnp.concatenate([jnp.diag(root), h])))

    if y.shape[1:] == own:
        return per_lane(factor, len(own), h, root, y)
    q, upper = per_lane(factor_alone, len(own), h, root)
    z = matvec(conj(q[n:]).swapaxes(0, 1), y)
    rest = matvec(q, z) - jnp.pad(y, [(n, 0)] + [(0, 0)] * len(own))
    return upper, z, squared_norm(rest)


def _with_signal_energy(
    h: Array, ridge: Array, upper: Array, z: Array, residual_energy: Array
) -> RegularizedQR:
    place, norms = iota(len(ridge), ridge.ndim), squared_norm(h)
    unexplained = norms - squared_norm(jnp.where(place[:, None] < place[None], upper, 0))
    signal_energy = jnp.where(ridge < norms, abs_squared(diagonal(upper)) - ridge, unexplained)
    return RegularizedQR(upper, z, residual_energy, signal_energy)


def sorted_qr(
    h: Inexact[Array, "m n *#lanes"],
    ridge: Float[Array, "#n *#lanes"],
    y: Inexact[Array, "m *#lanes"],
    gram: Inexact[Array, "n n *#lanes"] | None = None,
) -> SortedQR:
    """The sorted MMSE QR decomposition (Luethi et al.), here by Householder reflections.

    Each step takes the column with the least norm left. So the strongest columns come last, where a
    search starts, which approximates the V-BLAST order.
    """
    (rows, n), own = h.shape[:2], jnp.broadcast_shapes(h.shape[2:], ridge.shape[1:])
    h = jnp.broadcast_to(h, (rows, n, *own))
    y = jnp.broadcast_to(y, (rows, *jnp.broadcast_shapes(own, y.shape[1:])))
    if _is_large(n * parts_of(h)):
        return _sorted_qr_by_library(h, jnp.broadcast_to(ridge, (n, *own)), y, gram)
    parts = _with_column(h, y)
    place = iota(parts[0].shape[1], ridge.ndim)

    def reflect(step: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        parts, norms, (tops, pivots, order) = carry
        site = materialized(approx_argmin(norms[:n]))
        column = materialized(take(parts[0], site[None], axis=1))
        own_ridge = ridge[0] if len(ridge) == 1 else take(ridge, site[None])[0]
        pivot = materialized(jnp.sqrt(squared_norm(column)[0] + own_ridge))
        is_done = jnp.isinf(norms) | (place == site[None])
        first, *others = (divided(dot(part, conj(column)), pivot[None]) for part in parts)
        new = [materialized(row) for row in (jnp.where(is_done, 0, first), *others)]
        mirror = materialized(divided(column, (pivot + jnp.sqrt(own_ridge))[None, None]))
        parts = [x - mirror * row[None] for x, row in zip(parts, new, strict=True)]
        found = jax.tree.map(
            lambda x, new: put(x, n - 1 - step, new), (tops, pivots, order), (new, pivot, site)
        )
        return parts, jnp.where(is_done, jnp.inf, norms - abs_squared(new[0])), found

    norms = squared_norm(parts[0]) + (
        ridge if len(ridge) == 1 else _padded(ridge, 0, len(place) - n)
    )
    tops = [jnp.zeros((n, *x.shape[1:]), x.dtype) for x in parts]
    blank = tops, jnp.zeros_like(h[0], ridge.dtype), jnp.zeros_like(h[0], jnp.int32)
    tops, pivots, order = loop(n, reflect, (parts, norms, blank))[-1]
    return SortedQR(tops[0][:, :n], pivots, tops[-1][:, -1], order)


def _sorted_qr_by_library(h: Array, ridge: Array, y: Array, gram: Array | None) -> SortedQR:
    """LAPACK's own pivoting takes the strongest column first, so the order is found beforehand."""
    place = iota(len(ridge), ridge.ndim)
    products = adjoint_matmul(h, h) if gram is None else gram
    shifted = products + jnp.where(place[:, None] == place[None], ridge[None], 0)
    steps = per_lane(_sorted_qr_order, shifted.ndim - 2, shifted)
    gram = None if gram is None else take(take(gram, steps), steps, axis=1)
    upper, z, *_ = regularized_qr(take(h, steps, axis=1), take(ridge, steps), y, gram)
    beside = jnp.where(place[:, None] < place[None], upper, 0)
    rows = take(beside, inverse_permutation(steps), axis=1)
    return SortedQR(*(x[::-1] for x in (rows, real_part(diagonal(upper)), z, steps)))


def _sorted_qr_order(gram: Inexact[Array, "n n"]) -> Int[Array, " n"]:
    """The order in which `sorted_qr` takes the columns, from their Gram matrix.

    It is a pivoted Cholesky factorization, which rewrites the matrix once for each panel.
    """
    n, width = len(gram), platform.PANEL
    place, count = iota(n, 1), -(-n // width)

    def fix_panel(index: Array, carry: tuple) -> tuple:
        gram, norms, order = carry

        def fix(k: Array, carry: tuple) -> tuple:
            panel, norms, order = carry
            picked = lax.argmin(norms, 0, jnp.int32)
            column = at(gram, picked) - dot(panel, conj(at(panel, picked, axis=1))[:, None])
            column = materialized(column * lax.rsqrt(jnp.maximum(at(norms, picked), 1e-12)))
            # Rounding may ruin a norm, but every column must still come up exactly once.
            is_fixed = jnp.isinf(norms) | (place == picked)
            norms = jnp.where(is_fixed, jnp.inf, jnp.nan_to_num(norms - abs_squared(column)))
            return put(panel, k, column), norms, put(order, index * width + k, picked)

        panel, norms, order = loop(width, fix, (jnp.zeros((width, n), gram.dtype), norms, order))
        return gram - dot(conj(panel)[:, :, None], panel[:, None]), norms, order

    first = gram, jnp.nan_to_num(real_part(diagonal(gram))), jnp.zeros(count * width, jnp.int32)
    return loop(count, fix_panel, first)[2][:n]


def invert_triangle(upper: Inexact[Array, "n n *lanes"]) -> Inexact[Array, "n n *lanes"]:
    """The inverse of an upper triangle."""
    n = len(upper)
    if _is_large(n * parts_of(upper)):
        return per_lane(_invert_by_halves, upper.ndim - 2, upper)
    place, pivots = iota(n, upper.ndim - 1), real_part(diagonal(upper))

    def eliminate(first: int, end: int, j: Array, rest: Array) -> Array:
        column = _kept(divided(at(rest, j, axis=1), at(pivots, first + j)[None]), end - first)
        row = jnp.where(place > first + j, at(upper, first + j), 0)[first:]
        return rest - column[:, None] * row[None]

    rest = jnp.broadcast_to(place[:, None] == place[None], upper.shape).astype(upper.dtype)
    done: list[Array] = []
    for first, end in platform.panels(n):
        rest = loop(end - first, functools.partial(eliminate, first, end), rest)
        done, rest = [*done, rest[:, : end - first]], rest[:, end - first :]
    return divided(jnp.concatenate(done, 1), pivots[None])


def _invert_by_halves(upper: Inexact[Array, "n n"], halvings: int = 2) -> Array:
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


def cholesky_whiten(
    covariance: Inexact[Array, "m m *#lanes"], *matrices: Inexact[Array, "m _ *#lanes"]
) -> tuple[Float[Array, "*#lanes"], list[Inexact[Array, "m _ *#lanes"]]]:
    """The Cholesky factor's least pivot, or NaN without one, and each matrix over the factor."""
    size, own = len(covariance), covariance.shape[2:]
    if _is_large(size):
        identity = jnp.eye(size, dtype=covariance.dtype)
        inverse = per_lane(
            lambda x: solve_triangular(jnp.linalg.cholesky(x), identity, lower=True),
            len(own),
            covariance,
        )
        least = jnp.where(jnp.isfinite(inverse).all((0, 1)), 1, jnp.nan).astype(inverse.real.dtype)
        return least / diagonal(inverse).real.max(0), [matmul(inverse, x) for x in matrices]
    place = iota(size, covariance.ndim)

    def eliminate(j: Array, matrices: list[Array]) -> list[Array]:
        scale = lax.rsqrt(at(matrices[0], j, j).real).astype(covariance.dtype)[None, None]
        column = materialized(at(matrices[0], j, axis=1)[:, None] * scale)
        rows = [materialized(at(x, j)[None] * scale) for x in matrices]
        return [
            jnp.where(place > j, x - column * row, jnp.where(place == j, row, x))
            for x, row in zip(matrices, rows, strict=True)
        ]

    first = [x + jnp.zeros((1, 1, *own), x.dtype) for x in (covariance, *matrices)]
    factor, *divided = loop(size, eliminate, first)
    pivots = diagonal(factor).real
    return jnp.where(jnp.isfinite(pivots).all(0), pivots.min(0), jnp.nan), divided


def pseudoinverse(h: Inexact[Array, "m n *lanes"]) -> Inexact[Array, "n m *lanes"]:
    """A singular value within rounding of zero counts as zero. Derivatives keep the rank."""
    if jnp.iscomplexobj(h):
        halves = [h.real, -h.imag], [h.imag, h.real]
        real = pseudoinverse(jnp.concatenate([jnp.concatenate(half, 1) for half in halves]))
        return lax.complex(*jnp.split(real[:, : len(h)], 2))
    return with_jvp(saved_for_backward(_by_rotations(lax.stop_gradient(h))), _pseudoinverse_jvp, h)


def _pseudoinverse_jvp(p: Array, args: tuple[Array], tangents: tuple[Array]) -> Array:
    """Golub and Pereyra (1973), for p = h⁺: −p dh p + p pᵀ dhᵀ (1 − hp) + (1 − ph) dhᵀ pᵀ p."""
    (h,), (dh,) = args, tangents
    left = times_tangent(p, times_tangent(p.swapaxes(0, 1), dh.swapaxes(0, 1)))
    p_dh = times_tangent(p, dh)
    right = tangent_times(p_dh.swapaxes(0, 1), p)
    inside = tangent_times(left, h) + p_dh
    return left + right - tangent_times(inside, p) - times_tangent(p, times_tangent(h, right))


def _by_rotations(h: Array) -> Array:
    """By the one-sided Jacobi method, which rotates the columns until they are orthogonal."""
    (m, n, *lanes), rtol = h.shape, 4 * float(jnp.finfo(h.dtype).eps)
    if platform.current().is_serial and min(m, n) > _SVD_BEYOND:
        return per_lane(lambda h: jnp.linalg.pinv(h, rtol=rtol), len(lanes), h)
    if m < n:
        return _by_rotations(h.swapaxes(0, 1)).swapaxes(0, 1)

    # Each row holds a column of h, and then the rotations that made it.
    half, site = -(-n // 2), iota(n, h.ndim - 1)
    identity = jnp.broadcast_to(site[:, None] == site[None], (n, n, *lanes)).astype(h.dtype)
    rows = jnp.concatenate([h.swapaxes(0, 1), identity], 1)
    rows = jnp.pad(rows, [(0, n % 2)] + [(0, 0)] * (h.ndim - 1))
    steps = (2 * half - 1) * (n.bit_length() + (3 if h.dtype == np.float32 else 5))
    rows = loop(steps, lambda _, rows: _rotate(rows, m)[_next_round(half)], rows)

    energy = squared_norm(rows[:, :m], axis=1)
    weight = jnp.where(energy > rtol**2 * maximum(energy)[None], 1 / energy, 0)
    return adjoint_matmul(rows[:, m:] * weight[:, None], rows[:, :m])


def _rotate(rows: Array, m: int) -> Array:
    """Make each row of the first half orthogonal to its partner in the second, on `m` entries."""
    left, right = jnp.split(rows, 2)
    overlap = materialized(total(left[:, :m] * right[:, :m], axis=1))
    gap = materialized(squared_norm(right[:, :m], axis=1) - squared_norm(left[:, :m], axis=1)) / 2
    reach = gap + jnp.copysign(jnp.hypot(gap, overlap), gap)
    tangent = materialized(jnp.where(reach == 0, 0, overlap / reach))[:, None]
    cosine = materialized(lax.rsqrt(1 + tangent**2))
    return materialized(
        jnp.concatenate([cosine * (left - tangent * right), cosine * (right + tangent * left)])
    )


def _next_round(half: int) -> np.ndarray:
    """A round-robin tournament: the first row stays, and the others move on by one seat."""
    ring = np.concatenate([np.arange(1, half), np.arange(2 * half - 1, half - 1, -1)])
    seats = np.arange(2 * half)
    seats[ring] = np.roll(ring, 1)
    return seats


def _is_large(size: int) -> bool:
    return size > platform.current().library_beyond


def _with_column(h: Array, y: Array) -> list[Array]:
    """y as one more column, unless its lanes would make h's grow.

    That also keeps rows from lying a power of two apart, where they would evict each other from
    a CPU's cache.
    """
    is_apart = y.shape[1:] != h.shape[2:]
    return [h, y[:, None]] if is_apart else [jnp.concatenate([h, y[:, None]], 1)]


def _kept(column: Array, steps: int) -> Array:
    """A loop can change its matrix in place only if the column that it reads is set aside."""
    return materialized(column) if steps > 1 else column


def _padded(x: Array, before: int, after: int, axis: int = 0) -> Array:
    return jnp.pad(x, [(before, after) if k == axis else (0, 0) for k in range(x.ndim)])
