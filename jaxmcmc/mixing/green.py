"""Expected visits before absorption, computed without a single subtraction.

A slow chain's interesting numbers are tiny differences if they come from I − P. Grassmann, Taksar
and Heyman's remedy is to recover each pivot as the sum of what leaves its state. All terms are
then positive, and every entry of the inverse has a small relative error.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from .exact import Chain

_LEAF = 256


def expected_visits(
    moves: Float[Array, "batch s s"], is_goal: Bool[Array, "batch s"]
) -> Float[Array, "batch s s"]:
    """Entry (i, j): the steps spent in j, from i, before any goal. `moves` has no diagonal."""
    touches_goal = is_goal[:, :, None] | is_goal[:, None]
    leak = jnp.where(is_goal, 1, jnp.sum(jnp.where(is_goal[:, None], moves, 0), -1))
    return jnp.where(touches_goal, 0, _invert(jnp.where(touches_goal, 0, moves), leak))


def visits_before_mode(chain: Chain) -> Float[Array, "batch s s"]:
    """Grounded at the most probable state, the projections below cancel at most a factor s."""
    mode = jax.nn.one_hot(chain.potential.argmin(1), chain.space.size, dtype=bool)
    return expected_visits(chain.moves(), mode)


def projected_inverse(chain: Chain) -> Float[Array, "batch s s"]:
    """A matrix with the eigenvalues 1/(1 − λ), and zero in place of the stationary one.

    For a reversible chain it is the symmetric generator's pseudo-inverse, and otherwise the group
    inverse of I − P.
    """
    visits, stationary = visits_before_mode(chain), chain.stationary
    if chain.is_reversible:  # then this is π^½ · visits · π^−½, with no division by a tiny π
        visits, left, right = _root(visits) * _root(visits.mT), _root(stationary), _root(stationary)
    else:
        left, right = stationary, jnp.ones_like(stationary)
    visits -= right[..., None] * jnp.vecmat(left, visits)[:, None]
    return visits - jnp.matvec(visits, right)[..., None] * left[:, None]


def modulus_times(values: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/(1 − |λ|) from μ = 1/(1 − λ), in a form that keeps its accuracy as μ grows."""
    size = jnp.abs(values)
    return size * ((size + jnp.abs(values - 1)) / jnp.maximum(2 * values.real - 1, 0))


def slowest(values: Complex[Array, "batch s"]) -> Int[Array, "batch 1"]:
    """Which eigenvalue of `projected_inverse` belongs to the λ of the second largest modulus."""
    size, eps = jnp.abs(values), float(jnp.finfo(values.dtype).eps)
    # A true one is at least ½, and those far below the largest are lost in its rounding.
    is_trusted = size >= jnp.maximum(0.4, eps**0.5 * size.max(1, keepdims=True))
    return jnp.where(is_trusted, modulus_times(values), 0).argmax(1, keepdims=True)


def _root(x: Array) -> Array:
    """A square root whose gradient at zero is finite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def _invert(moves: Array, leak: Array) -> Array:
    """Halve the states until few are left, so that most of the work is matrix products."""
    half = moves.shape[-1] // 2
    if 2 * half <= _LEAF:
        return _eliminate(moves, leak)
    across, back = moves[:, :half, half:], moves[:, half:, :half]
    first = _invert(moves[:, :half, :half], leak[:, :half] + across.sum(-1))
    exits, entries = first @ across, back @ first
    second = _invert(
        moves[:, half:, half:] + back @ exits, leak[:, half:] + jnp.matvec(entries, leak[:, :half])
    )
    upper = exits @ second
    return jnp.block([[first + upper @ entries, upper], [second @ entries, second]])


def _eliminate(moves: Array, leak: Array) -> Array:
    """Gauss–Jordan in place, one state at a time."""
    states = jnp.arange(moves.shape[-1])[None]

    def pivot(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, leak = carry
        row, column, is_pivot = matrix[:, k], matrix[:, :, k], states == k
        leaving = leak[:, k, None] + jnp.sum(jnp.where(states > k, row, 0), 1, keepdims=True)
        row, column = jnp.where(is_pivot, 1, row) / leaving, jnp.where(is_pivot, 1, column)
        kept = jnp.where(is_pivot[..., None] | is_pivot[:, None], 0, matrix)
        return kept + column[..., None] * row[:, None], leak + column * (leak[:, k, None] / leaving)

    return lax.fori_loop(0, moves.shape[-1], pivot, (moves, leak))[0]
