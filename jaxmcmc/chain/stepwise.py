"""The kernel one sweep at a time, in the caller's shapes and units."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ..engine import platform, random
from ..engine.lanes import lanes_first
from ..engine.loops import for_any_shard_map, varying
from ..engine.programs import program
from ..engine.tiles import Tiling
from ..engine.whitening import whiten
from ..model.inputs import Inputs, check_inputs
from ..support.arrays import as_key, as_real, is_traced, precise
from ..support.checks import one_of
from ..support.names import ENERGIES, FORMS, RULES, SCANS
from .state import Model, Scheme, State, begin, inverse_temperature, random_start
from .sweep import sweep
from .temperature import formula


class ChainState(eqx.Module):
    """A batch of Gibbs chains, from `init` or `step`. It is a pytree, so a scan can carry it.

    Attributes:
        status: The values of `jm.Status`, `[...]`.
    """

    status: Int[Array, "*batch"]
    _inputs: Inputs
    _model: Model
    _state: State
    _variance: Float[Array, "*#lanes"]
    _default_alpha: Float[Array, "*#lanes"]
    _sweeps: Int[Array, ""]

    @property
    def symbols(self) -> Inexact[Array, "*batch tx"]:
        """The current states, `[..., tx]`."""
        return self._as_symbols(self._state.x)

    @property
    def best_symbols(self) -> Inexact[Array, "*batch tx"]:
        """The best states after any single update so far, `[..., tx]`."""
        return self._as_symbols(self._state.best_x)

    @property
    def cost(self) -> Float[Array, "*batch"]:
        """‖y − h @ symbols‖² in the units of |y|², `[...]`."""
        return self._inputs.cost(self.symbols)

    @property
    def best_cost(self) -> Float[Array, "*batch"]:
        """The same for `best_symbols`, `[...]`."""
        return self._inputs.cost(self.best_symbols)

    def _as_symbols(self, x: Array) -> Array:
        if extra := self.status.ndim - len(self._inputs.batch_shape):  # from `vmap` or `scan`
            flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[extra:]), (self, x))
            symbols = jax.vmap(ChainState._as_symbols)(*flat)
            return symbols.reshape(*self.status.shape, symbols.shape[-1])
        indices = lanes_first(self._model.levels.nearest(x[: self._model.sites]), 2)
        return self._inputs.constellation.symbols(
            _tiling(self._inputs).join(indices[None]), self._variance.dtype
        )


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
    rule: str = "gibbs",
) -> ChainState:
    """Start one Gibbs chain for each problem.

    With the same key, `step` then walks the path that `detect` with `Gibbs` does.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        constellation: As for `jm.detect`.
        key: A JAX key or an integer seed.
        symbols: The first states, `[..., tx]`. By default they are random.
        scan: "sequential", or "random" for the paper's Algorithm 1.
        energy: "squared", or "norm2" for the norm-2 sampler.
        form: "gram", "residual" or "ql", as for `jm.Gibbs`.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.

    Returns:
        A `ChainState` with the batch's shape.

    Examples:
        >>> import jaxmcmc as jm
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> state = jm.chain.init(y, h, 0.1, symbols=[-1, -1])
        >>> jm.chain.step(state, alpha=1.0).symbols.tolist()
        [1.0, -1.0]
    """
    inputs = check_inputs(y, h, noise_var, constellation, init=symbols)
    scan, energy = one_of("scan", scan, SCANS), one_of("energy", energy, ENERGIES)
    form, rule = one_of("form", form, FORMS), one_of("rule", rule, RULES)
    return _init(inputs, as_key(key), Scheme(scan, energy, form, rule))


def step(state: ChainState, alpha: Any = None) -> ChainState:
    """Run one sweep of every chain.

    Args:
        state: From `init` or an earlier `step`.
        alpha: The temperature in units of the noise's standard deviation, a number or `[...]`. None
            is the paper's formula.

    Returns:
        The next `ChainState`.
    """
    if alpha is None:
        return _step(state, None)
    alpha = as_real("alpha", alpha)
    if not is_traced(alpha) and not (alpha.min() > 0):
        raise ValueError(f"alpha must be positive; got {alpha}")
    try:
        alpha = jnp.broadcast_to(alpha, state.status.shape)
    except ValueError:
        raise ValueError(
            f"alpha must broadcast to the batch shape {state.status.shape}; got {alpha.shape}"
        ) from None
    return _step(state, alpha.astype(state._variance.dtype))


def _tiling(inputs: Inputs) -> Tiling:
    return Tiling.whole(inputs.batch_shape, inputs.channel_axes)


@program
@precise
@for_any_shard_map
def _init(inputs: Inputs, key: Array, scheme: Scheme) -> ChainState:
    tiling = _tiling(inputs)
    coordinates = tiling.coordinates(jnp.int32(0))
    seeds = random.problem_seeds(key, tiling.positions(coordinates))
    seed = random.chain_seeds(seeds, 1)[:, 0]

    def build() -> ChainState:
        problem, status = whiten(inputs.at(coordinates, tiling.lanes))
        start = random_start(problem, seed) if problem.start is None else problem.start
        x = jnp.broadcast_to(start, (problem.sites, *tiling.lanes))
        model, state = begin(problem, x, seed, scheme)
        alpha, status = jnp.exp(formula(problem, scheme.energy)[0]), tiling.join(status[None])
        return ChainState(status, inputs, model, state, problem.variance, alpha, jnp.int32(0))

    return varying(platform.for_each(build))


@program
@precise
@for_any_shard_map
def _step(chain: ChainState, alpha: Float[Array, "*batch"] | None) -> ChainState:
    model, index, tiling = chain._model, chain._sweeps, _tiling(chain._inputs)
    if alpha is None:
        alpha = chain._default_alpha
    else:
        alpha = alpha.ravel()[tiling.positions(tiling.coordinates(jnp.int32(0)))]
    beta = inverse_temperature(alpha, chain._variance, model.scheme.energy)
    state = platform.for_each(lambda: sweep(model, chain._state, beta, index))
    return dataclasses.replace(chain, _state=state, _sweeps=index + 1)
