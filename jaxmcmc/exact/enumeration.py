"""The two-level chain written out over all 2^N states, for exact analysis.

State s holds stream j's bit at place N − 1 − j, and bit 0 is the symbol +1. The last axis of
every array here is the state.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from ..chain.rules import Rule, flip_log_odds, gibbs
from ..model.problem import Problem

_BLOCK_SITES = 12


def symbols_of(states: Int[Array, " k"], n: int) -> Int[Array, "k n"]:
    places = jnp.arange(n - 1, -1, -1, dtype=states.dtype)
    return 1 - 2 * (states[:, None] >> places[None] & 1)


def costs(problem: Problem) -> Float[Array, "batch states"]:
    """Each from its own residual, so that small costs keep their precision."""
    y, h = problem.y.T, jnp.moveaxis(problem.h, -1, 0)
    inner = min(problem.sites, _BLOCK_SITES)
    outer = problem.sites - inner
    head, tail = (symbols_of(jnp.arange(2**k), k).astype(problem.h.dtype) for k in (outer, inner))
    signal = h[..., outer:] @ tail.T

    def block(x: Array) -> Array:
        return jnp.sum(((y - h[..., :outer] @ x)[..., None] - signal) ** 2, 1)

    return lax.map(block, head).swapaxes(0, 1).reshape(len(y), -1)


def flipped(x: Shaped[Any, "*batch states"], site: int) -> Shaped[Any, "*batch states"]:
    """Each state's value at its neighbour across `site`, for a JAX or NumPy array."""
    pairs = x.reshape(*x.shape[:-1], 2**site, 2, -1)
    return x.__array_namespace__().flip(pairs, axis=-2).reshape(x.shape)


def sites_of(x: Shaped[Any, "*batch states"]) -> int:
    return x.shape[-1].bit_length() - 1


def levels(cost: Float[Array, "batch states"], beta: Float[Array, " batch"], energy: str) -> Array:
    """−ln π, less its minimum."""
    energies = cost if energy == "squared" else jnp.sqrt(jnp.maximum(cost, 1e-36))
    return beta[:, None] * (energies - energies.min(1, keepdims=True))


def flip_probability(level: Float[Array, "*batch states"], site: int) -> Array:
    """At one site. `level` is β·energy, less any constant."""
    return flip_rate(flipped(level, site) - level)


def flip_rate(rise: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The chance that an update takes a flip which raises the level by `rise`."""
    return jax.nn.sigmoid(flip_log_odds(gibbs, -rise))


def update_site(
    distribution: Float[Array, "*batch states"], level: Array, site: int, rule: Rule = gibbs
) -> Array:
    """A distribution after one update."""
    log_odds = flip_log_odds(rule, level - flipped(level, site))
    leaving, staying = (distribution * jax.nn.sigmoid(x) for x in (log_odds, -log_odds))
    return staying + flipped(leaving, site)


def update_any_site(
    distribution: Float[Array, "*batch states"], level: Array, rule: Rule = gibbs
) -> Array:
    """A distribution after one update of the random scan."""
    sites = sites_of(level)
    updates = (update_site(distribution, level, site, rule) for site in range(sites))
    return functools.reduce(jnp.add, updates) / sites


def escape_probability(level: Float[Array, "*batch states"]) -> Array:
    """The chance that one update of the random scan leaves each state."""
    sites = sites_of(level)
    return functools.reduce(jnp.add, (flip_probability(level, j) for j in range(sites))) / sites


def neighbour_matrix(entries: Float[Array, "batch sites states"]) -> Float[Array, "batch s s"]:
    """The matrix with `entries[j, s]` in row s, at s's neighbour across site j."""
    size, sites, count = entries.shape
    rows = jnp.arange(count)[None]
    columns = rows ^ (1 << jnp.arange(sites - 1, -1, -1))[:, None]
    return jnp.zeros((size, count, count), entries.dtype).at[:, rows, columns].set(entries)


def move_matrix(level: Float[Array, "batch states"]) -> Float[Array, "batch states states"]:
    """The random scan's transition matrix without its diagonal."""
    sites = sites_of(level)
    return neighbour_matrix(
        jnp.stack([flip_probability(level, j) for j in range(sites)], 1) / sites
    )


def coupling(rise: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """√(P(s, t)·P(t, s)), times N, for neighbours whose levels differ by `rise`."""
    there, back = (jax.nn.log_sigmoid(flip_log_odds(gibbs, x)) for x in (-rise, rise))
    return jnp.exp((there + back) / 2)


def symmetric_generator(level: Float[Array, "batch states"]) -> Float[Array, "batch s s"]:
    """π^½ (I − P) π^−½, which has the eigenvalues of I − P."""
    sites = sites_of(level)
    across = coupling(jnp.stack([flipped(level, j) - level for j in range(sites)], 1)) / sites
    return jax.vmap(jnp.diag)(escape_probability(level)) - neighbour_matrix(across)


def is_optimal(cost: Float[Array, "batch states"]) -> Array:
    return cost <= cost.min(1, keepdims=True) + tie_tolerance(cost)


def tie_tolerance(cost: Float[Array, "batch states"]) -> Float[Array, "batch 1"]:
    """Costs closer than this differ by rounding alone."""
    return 8 * float(jnp.finfo(cost.dtype).eps) * cost.max(1, keepdims=True)
