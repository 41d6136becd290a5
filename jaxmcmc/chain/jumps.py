"""A sweep of one chain with two levels, which goes straight from each flip to the next.

Most updates of a large system change nothing. A sweep's random numbers are known at its start, so
one pass over the sites finds the next update that does.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..engine.lanes import at, gather
from ..engine.loops import while_loop
from ..engine.selection import least_index
from .gibbs import State
from .model import Model
from .site import Site, noise_from


def sweep(
    model: Model,
    beta: Float[Array, ""],
    before: State,
    sites: Int[Array, " sites"],
    uniforms: Float[Array, " sites"],
) -> State:
    """`gibbs.sweep`, for the Gram form."""
    end, steps = model.sites, jnp.arange(model.sites, dtype=jnp.int32)
    is_sequential, noise = model.scheme.scan == "sequential", noise_from(model, uniforms)

    def sites_of(state: State) -> Site:
        x = before.x if is_sequential else state.x  # a sequential scan meets each site only once
        return Site(model, x, state.residual, model.norms, model.penalty, state.cost)

    def next_flip(state: State, after: Array) -> Int[Array, ""]:
        ahead = sites_of(state)
        if not is_sequential:
            x, field = gather(state.x, sites), gather(state.residual, sites)
            ahead = Site.at(model, sites, x, field, state.cost)
        return least_index(jnp.where(ahead.flips(noise, beta) & (steps > after), steps, end))

    def flip(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, step = carry
        j, every = step if is_sequential else at(sites, step), sites_of(state)
        site = Site.at(model, j, at(every.x, j), at(every.field, j), state.cost)
        cost_change = site.cost_change(site.other)
        x, excess = jnp.where(steps == j, site.other, state.x), state.excess + cost_change
        state = State(
            x=x,
            residual=state.residual - (site.other - site.x) * at(model.columns, j),
            best_x=jnp.where(excess < 0, x, state.best_x),
            excess=jnp.maximum(excess, 0),
            moves=state.moves + 1,
            cost=None if state.cost is None else state.cost + cost_change,
        )
        return state, next_flip(state, step)

    first = before, next_flip(before, jnp.int32(-1))
    return while_loop(lambda carry: carry[1] < end, flip, first)[0]
