"""A sweep that goes straight to each chain's next flip. Of 256 sites, about five flip a sweep.

A flip reads one row of its own problem's Gram matrix, so the sites go last here, and a step is
elementwise across them. The path is that of the other sweeps.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..engine import platform
from ..engine.lanes import materialized
from ..engine.loops import while_loop
from ..engine.selection import least_index
from .site import Site, Tally, noise_at, other_level, site_at
from .state import Model, State

# Beyond these many sites, visiting every update costs more than looking for the next flip.
_FEWEST_SITES = {"sequential": 65, "random": 24}
_FEWEST_SHARED_SITES = 128
_MANY_SHARERS = 16


class _Flip(NamedTuple):
    step: Array
    site: Array
    change: Array
    cost_change: Array


def pays_off(model: Model, state: State) -> bool:
    """Chains that share a Gram matrix find it in the cache, and so stay longer with blocks."""
    is_shared = state.excess.size >= _MANY_SHARERS * math.prod(model.columns.shape[2:])
    is_large = model.sites >= _FEWEST_SHARED_SITES and platform.compiles_whole_loops()
    is_dense = is_shared and model.scheme.goes_in_blocks and not is_large
    is_sparse = model.is_binary and model.sites >= _FEWEST_SITES[model.scheme.scan]
    return model.scheme.form == "gram" and is_sparse and not is_dense


def sites_last(model: Model, state: State) -> tuple[Model, State]:
    """What `sweep` takes: `[*lanes, sites]`, and `[*lanes, 1]` for a chain's own numbers."""
    penalty = None if model.penalty is None else jnp.moveaxis(model.penalty, 1, -1)
    columns, norms = jnp.moveaxis(model.columns, (0, 1), (-2, -1)), jnp.moveaxis(model.norms, 0, -1)
    vectors = (jnp.moveaxis(x, 0, -1) for x in (state.x, state.cache, state.best_x))
    numbers = state.excess, state.cost, state.seed, state.word, state.moves
    return (
        dataclasses.replace(model, columns=columns, norms=norms, penalty=penalty),
        State(*vectors, *jax.tree.map(lambda x: x[..., None], numbers)),
    )


def sweep(model: Model, before: State, beta: Array) -> State:
    end, beta = model.sites, beta[..., None]
    place = lax.broadcasted_iota(jnp.int32, before.x.shape, before.x.ndim - 1)
    noise = noise_at(model, before.word, place)
    order = site_at(model, before.word, place) if model.scheme.scan == "random" else None

    def sites(state: State, index: Array | None) -> Site:
        # A sequential sweep finds each site as it was at the start.
        arrays = before.x if order is None else state.x, state.cache, model.norms, model.penalty
        if index is not None:
            arrays = jax.tree.map(lambda x: _pick(x, index), arrays)
        return Site(model, *arrays, state.cost)

    def seek(state: State, after: Array) -> _Flip:
        ahead = sites(state, order)
        is_due = (ahead.draw(noise, beta) != ahead.x) & (place > after)
        step = least_index(jnp.where(is_due, place, end))
        is_left = step < end  # a chain that is through waits
        j = jnp.minimum(step, end - 1)
        j = j if order is None else _pick(order, j)
        site = sites(state, j)
        value = jnp.where(is_left, site.other, site.x)
        return _Flip(step, j, value - site.x, jnp.where(is_left, site.cost_change(value), 0))

    def apply(carry: tuple[State, _Flip]) -> tuple[State, _Flip]:
        state, flip = carry
        rows = model.columns.reshape(*model.columns.shape[:-2], -1)
        cache = state.cache - flip.change * _pick(rows, flip.site, run=state.x.shape[-1])
        moved = other_level(model, state.x)
        x = materialized(jnp.where((place == flip.site) & (flip.step < end), moved, state.x))
        tally = Tally(state.excess, state.cost).after(flip.cost_change)
        best_x = jnp.where(tally.is_record, x, state.best_x)
        state = dataclasses.replace(state, x=x, cache=cache, best_x=best_x, **tally._asdict())
        return state.with_moves(flip.step < end), seek(state, flip.step)

    first = before, seek(before, jnp.int32(-1))
    return while_loop(lambda carry: carry[1].step.min() < end, apply, first)[0]


def _pick(x: Array, index: Array, run: int = 1) -> Array:
    """Each lane's own entries of the last axis, or its own `run` consecutive ones."""
    lanes, count = x.shape[:-1], x.shape[-1] // run
    first = np.arange(math.prod(lanes), dtype=np.uint32).reshape(*lanes, 1) * np.uint32(count)
    index = jnp.add(first, jnp.expand_dims(index.astype(jnp.uint32), range(x.ndim - index.ndim)))
    picked = x.reshape(-1, run).at[index].get(mode="promise_in_bounds")
    return picked.reshape(*index.shape[:-1], -1)
