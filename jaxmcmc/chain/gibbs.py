"""The chain of Hassibi et al., for one problem. `vmap` maps it over channels and temperatures.

This is its definition: every faster schedule in `sweep.py` is tested to walk the same path.
Those schedules hold many chains in one `State`, along trailing axes that are called lanes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..engine.sums import adjoint_matmul
from ..support.arrays import precise
from .model import Model
from .site import Site, noise_from


class State(NamedTuple):
    """Where a chain is, and the best place that it has been."""

    x: Inexact[Array, "sites *lanes"]
    residual: Inexact[Array, "rows *lanes"]  # y − hx, or hᴴ(y − hx) in the Gram form
    best_x: Inexact[Array, "sites *lanes"]
    excess: Float[Array, "*lanes"]  # the cost of x over that of best_x
    moves: Int[Array, "*lanes"]  # the updates that changed a site
    cost: Float[Array, "*lanes"] | None = None  # of x, which the norm-2 energy needs
    score: Float[Array, "*lanes"] | None = None  # ∂ ln P(the path) / ∂ ln β, for tuning α


@precise
def init(model: Model, x: Inexact[Array, "sites *lanes"]) -> State:
    """A chain that starts at `x`."""
    residual = model.y - adjoint_matmul(model.columns.conj(), x[:, None])[:, 0]
    zero = jnp.zeros_like(residual[0].real)
    return State(x, residual, best_x=x, excess=zero, moves=zero.astype(jnp.int32))


def step(
    model: Model, beta: Float[Array, ""], state: State, j: Int[Array, ""], uniform: Float[Array, ""]
) -> State:
    """One pass of Algorithm 1's loop: draw site j given all others, and keep the best state.

    A state has the weight exp(−β·‖y − hx‖²), with β = 1 / (2α²σ²) (Section III-A).
    """
    # The cost as a function of x_j alone follows from the residual, in O(N) (Section III-E).
    column = model.columns[j]
    is_gram = model.scheme.form == "gram"
    field = state.residual[j] if is_gram else jnp.sum(column.conj() * state.residual)
    site = Site.at(model, j, state.x[j], field, state.cost)

    new = site.draw(noise_from(model, uniform), beta)
    x = jnp.where(jnp.arange(model.sites) == j, new, state.x)

    cost_change = site.cost_change(new)
    excess = state.excess + cost_change
    return State(
        x=x,
        residual=state.residual - (new - site.x) * column,
        best_x=jnp.where(excess < 0, x, state.best_x),
        excess=jnp.maximum(excess, 0),
        moves=state.moves + (new != site.x),
        cost=None if state.cost is None else state.cost + cost_change,
        score=None if state.score is None else state.score + site.score(new, beta),
    )


def sweep(
    model: Model,
    beta: Float[Array, ""],
    state: State,
    sites: Int[Array, " updates"],
    uniforms: Float[Array, " updates"],
) -> State:
    """These sites in turn: random ones for Algorithm 1, or all in order for a sequential scan."""
    return lax.scan(lambda s, own: (step(model, beta, s, *own), None), state, (sites, uniforms))[0]
