"""The kernel one sweep at a time, in the caller's shapes and units."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ..arrays import as_key, as_real, is_traced, precise
from ..checks import one_of
from ..constellation import Constellation, nearest
from ..names import ENERGIES, FORMS, SCANS
from ..problem import Inputs, Problem, check_inputs, whiten
from . import random
from .layout import for_platform
from .state import Model, State, build, inverse_temperature
from .sweep import sweep
from .temperature import formula


class ChainState(eqx.Module):
    """A batch of chains. Read it through `symbols`, `cost`, `best_symbols`, `best_cost`, `status`.

    Costs are ‖y − h @ symbols‖² in the caller's units.
    """

    status: Int[Array, "*batch"]
    _inputs: Inputs
    _model: Model
    _state: State
    _variance: Float[Array, " lanes"]
    _default_alpha: Float[Array, " lanes"]
    _sweeps: Int[Array, ""]

    @property
    def symbols(self) -> Inexact[Array, "*batch tx"]:
        return self._as_symbols(self._state.x)

    @property
    def best_symbols(self) -> Inexact[Array, "*batch tx"]:
        return self._as_symbols(self._state.best_x)

    @property
    def cost(self) -> Float[Array, "*batch"]:
        return self._inputs.cost(self.symbols)

    @property
    def best_cost(self) -> Float[Array, "*batch"]:
        return self._inputs.cost(self.best_symbols)

    def _as_symbols(self, x: Array) -> Array:
        points: Constellation = self._inputs.constellation
        symbols = points.symbols(nearest(self._model.levels, x.mT), x.dtype)
        return symbols.reshape(*self.status.shape, symbols.shape[-1])


def init(
    y: Any,
    h: Any,
    noise_var: Any,
    *,
    constellation: Any = "bpsk",
    key: Any = 0,
    symbols: Any = None,
    scan: str = "sequential",
    energy: str = "squared",
    form: str = "gram",
) -> ChainState:
    """One chain per problem, at `symbols` or at random. The options are those of `Gibbs`.

    With the same key, `step` walks the path that `detect` with `Gibbs` does.
    """
    inputs = check_inputs(y, h, noise_var, constellation, init=symbols)
    scan, energy = one_of("scan", scan, SCANS), one_of("energy", energy, ENERGIES)
    return _init(inputs, as_key(key), scan, energy, one_of("form", form, FORMS))


def step(state: ChainState, alpha: Any = None) -> ChainState:
    """One sweep. `alpha` is a number, one per chain, or None for the paper's formula."""
    if alpha is None:
        return _step(state, state._default_alpha)
    alpha = as_real("alpha", alpha)
    if not is_traced(alpha) and not (alpha.min() > 0):
        raise ValueError(f"alpha must be positive; got {alpha}")
    try:
        alpha = jnp.broadcast_to(alpha, state.status.shape)
    except ValueError:
        raise ValueError(
            f"alpha must broadcast to the batch shape {state.status.shape}; got {alpha.shape}"
        ) from None
    return _step(state, alpha.ravel().astype(state._variance.dtype))


def random_start(problem: Problem, seed: Array) -> Int[Array, "batch chains sites"]:
    words = random.words(jnp.moveaxis(seed, 1, 0), random.START, 0, problem.sites)
    return jnp.moveaxis(random.below(words, len(problem.levels)), 0, -1)


@eqx.filter_jit
@precise
def _init(inputs: Inputs, key: Array, scan: str, energy: str, form: str) -> ChainState:
    problem, status = whiten(inputs.flat())
    seed = random.chain_seeds(random.problem_seeds(key, jnp.arange(inputs.size)), 1)
    start = random_start(problem, seed) if problem.start is None else problem.start[:, None]
    model, state = build(problem, start, seed, scan, energy, form)
    state = jax.tree.map(lambda x: x[..., 0], state)
    model, state = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (model, state))
    alpha = jnp.exp(formula(problem, energy)[:, 0])
    status = status.reshape(inputs.batch_shape)
    return ChainState(status, inputs, model, state, problem.variance, alpha, jnp.int32(0))


@jax.jit
def _step(chain: ChainState, alpha: Array) -> ChainState:
    model, index = chain._model, chain._sweeps
    beta = inverse_temperature(alpha, chain._variance, model.energy)
    state = for_platform(lambda layout: sweep(model, chain._state, beta, index, layout))
    return dataclasses.replace(chain, _state=state, _sweeps=index + 1)
