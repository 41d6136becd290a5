"""A sweep that goes straight to each chain's next flip. Of 256 sites, about five flip a sweep.

A flip reads one row of its own problem's Gram matrix, so the sites go last here, and a step is
elementwise across them. The path is that of the other sweeps.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .site import Site, Tally, noise_at, site_at
from .state import Model, Rule, State

# Beyond these many sites, visiting every update costs more than looking for the next flip.
_FEWEST_SITES = {"sequential": 65, "random": 24}
_MANY_SHARERS = 16


def suits(rule: Rule, sites: int, levels: int) -> bool:
    return levels == 2 and rule.form == "gram" and sites >= _FEWEST_SITES[rule.scan]


def pays_off(model: Model, state: State) -> bool:
    """Chains that share a Gram matrix find it in the cache, and are faster in blocks."""
    is_shared = state.excess.size >= _MANY_SHARERS * math.prod(model.columns.shape[2:])
    is_dense = is_shared and model.rule.goes_in_blocks
    return suits(model.rule, model.sites, len(model.levels)) and not is_dense


def sites_last(model: Model, state: State) -> tuple[Model, State]:
    """What `sweep` takes: `[*lanes, sites]`, and `[*lanes, 1]` for a chain's own numbers."""
    penalty = None if model.penalty is None else jnp.moveaxis(model.penalty, 1, -1)
    columns, norms = jnp.moveaxis(model.columns, (0, 1), (-2, -1)), jnp.moveaxis(model.norms, 0, -1)
    vectors = (jnp.moveaxis(x, 0, -1) for x in (state.x, state.cache, state.best_x))
    numbers = state.excess, state.cost, state.seed, state.word
    return (
        dataclasses.replace(model, columns=columns, norms=norms, penalty=penalty),
        State(*vectors, *jax.tree.map(lambda x: x[..., None], numbers)),
    )


def sweep(model: Model, before: State, beta: Array) -> State:
    end = model.sites
    place = lax.broadcasted_iota(jnp.int32, before.x.shape, before.x.ndim - 1)
    noise = noise_at(model, before.word, place)
    order = site_at(model, before.word, place) if model.rule.scan == "random" else None

    def pick(x: Array, index: Array) -> Array:
        index = jnp.expand_dims(index, range(x.ndim - index.ndim))
        return jnp.take_along_axis(x, index.astype(jnp.uint32), -1, mode="clip")

    def sites(state: State, index: Array | None) -> Site:
        # A sequential sweep finds each site as it was at the start.
        arrays = before.x if order is None else state.x, state.cache, model.norms, model.penalty
        own = arrays if index is None else jax.tree.map(lambda x: pick(x, index), arrays)
        return Site(model, *own, state.cost)

    def next_flip(state: State, after: Array) -> Array:
        ahead = sites(state, order)
        flips = ahead.draw(noise, beta[..., None]) != ahead.x
        due = jnp.where(flips & (place > after), place, end).astype(jnp.float32)
        return due.min(-1, keepdims=True).astype(jnp.int32)

    def flip(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, step = carry
        j = step if order is None else pick(order, step)
        site = sites(state, j)
        value = site.other
        row = jnp.take_along_axis(model.columns, j[..., None].astype(jnp.uint32), -2, mode="clip")
        x = jnp.where((place == j) & (step < end), value, state.x)
        tally = Tally(state.excess, state.cost).after(jnp.where(step < end, site.gain(value), 0))
        state = dataclasses.replace(
            state,
            x=x,
            cache=state.cache - jnp.where(step < end, value - site.x, 0) * row[..., 0, :],
            best_x=jnp.where(tally.is_record, x, state.best_x),
            **tally._asdict(),
        )
        return state, next_flip(state, step)

    first = before, next_flip(before, jnp.int32(-1))
    return lax.while_loop(lambda carry: carry[1].min() < end, flip, first)[0]
