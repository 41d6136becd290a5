"""The objectives over all states, whose gradients are exact, and how any objective is evaluated.

They run under the caller's `grad` and `jit`, so unlike `jm.mixing` they take a batch all at once.
"""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..chain.hastings import Dynamics
from ..chain.own_code import own_trace
from ..chain.temperature import alpha_at, as_temperature, log_alpha_knots
from ..engine import loops
from ..engine.programs import for_own_code, program
from ..engine.regroup import per_matrix
from ..engine.whitening import whiten
from ..kernels.checking import refuse_false_density
from ..mixing import exact
from ..mixing.analysis import MAX_BYTES, MOVES, ChainOptions, checked_chain
from ..mixing.exact import Chain, KernelChain, SiteChain, Space, enumerated
from ..model.inputs import Inputs
from ..model.problem import Problem
from ..model.status import warn_about
from ..support.arrays import is_inside_jit, is_traced, precise
from ..support.checks import in_bytes, whole_number


def hit_probability(
    y: Any, h: Any, noise_var: Any, alpha: Any, updates: int, **options: Unpack[ChainOptions]
) -> Float[Array, "*batch"]:
    """The chance that a chain from a random start has seen the optimum, for up to 2¹⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        updates: The number of single-site updates, or of a kernel's proposals.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        The probability, `[...]`, with an exact gradient in `alpha` and the kernel's arrays. A
        refused proposal counts as seen. With a kernel, the limit is 1,024 states.
    """
    updates = whole_number("updates", updates, 0, 10**7)
    inputs, dynamics = checked_chain(y, h, noise_var, options)
    if dynamics.kernel is None:
        _check(inputs, dynamics, 2**16, lambda states, edges: states * (updates + 8 * edges))
    else:
        _check(inputs, dynamics, 2**10, lambda states, edges: states * (updates + 16 * states))
    return evaluate(_hit_probability, inputs, as_temperature(alpha), updates, dynamics)


def optimum_probability(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[Array, "*batch"]:
    """The stationary probability of the optimum, for up to 2²² states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        options: `constellation`, `prior` and `energy`, which `help(jm.mixing)` describes.

    Returns:
        The probability, `[...]`, with an exact gradient in `alpha`.
    """
    inputs, dynamics = checked_chain(y, h, noise_var, options, without=MOVES)
    _check(inputs, dynamics, 2**22, lambda states, edges: 8 * states)
    return evaluate(_optimum_probability, inputs, as_temperature(alpha), dynamics)


def relaxation_time(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[Array, "*batch"]:
    """`jm.mixing.relaxation_time` in the caller's precision, for up to 1,024 states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        The time in the chain's steps, `[...]`, with an exact gradient in `alpha` and the kernel's
        arrays. Where the slowest eigenvalue repeats, that is along one of its eigenvectors.
    """
    inputs, dynamics = checked_chain(y, h, noise_var, options)
    _check(inputs, dynamics, 2**10, lambda states, edges: states**2 * (16 + min(states, 64)))
    return evaluate(_relaxation_time, inputs, as_temperature(alpha), dynamics)


def evaluate(
    objective: Callable[..., Float[Array, " batch"]], inputs: Inputs, *args: Any
) -> Float[Array, "*batch"]:
    """`objective(problem, flat inputs, *args)` in the batch's shape, NaN where the input is bad."""
    with for_own_code(own_trace(args, inputs)):
        value, status = _evaluate(objective, inputs, args)
    if not is_traced(status):
        warn_about(status, stacklevel=4)
    return value


@program
@precise
@loops.for_any_shard_map
def _evaluate(
    objective: Callable[..., Array], inputs: Inputs, args: tuple[Any, ...]
) -> tuple[Array, Array]:
    flat = inputs.flat()
    problem, status = whiten(flat)
    value = jnp.where(status == 0, objective(problem, flat, *args), jnp.nan)
    return value.reshape(inputs.batch_shape), status


def _check(
    inputs: Inputs, dynamics: Dynamics, limit: int, numbers: Callable[[int, int], int]
) -> None:
    """Refuse too large a job, or a false density. One problem holds `numbers(states, edges)`."""
    space = Space(inputs.real_shape.choices)
    edges = sum(space.choices) - space.sites
    needed = 4 * max(inputs.size, 1) * numbers(min(space.size, 2**400), edges)
    if space.size > limit or needed > MAX_BYTES:
        raise ValueError(
            f"{inputs.size} problems with {space.written_size} states would need about "
            f"{in_bytes(needed)}; this exact objective's limits are {in_bytes(MAX_BYTES)} and "
            f"{limit:,} states, which is N = {limit.bit_length() - 1} for BPSK. Use sampled_loss"
        )
    # Under a trace only the sums of a kernel's chances are checked, and a wrong one gives NaN.
    if dynamics.kernel is not None and not (is_traced((dynamics, inputs)) or is_inside_jit()):
        refuse_false_density(dynamics.kernel, inputs, 1.0)


def _hit_probability(
    problem: Problem, inputs: Inputs, alpha: Any, updates: int, dynamics: Dynamics
) -> Array:
    cost = exact.costs(problem)
    is_optimal = exact.is_optimal(cost)
    per_sweep = problem.sites if dynamics.kernel is None else 1
    sweeps = -(-updates // per_sweep)
    knots = log_alpha_knots(alpha, problem, sweeps, dynamics.scheme.energy)
    steady = enumerated(problem, cost, jnp.exp(knots[0]), dynamics)

    def absorb(mass: Array, hit: Array) -> tuple[Array, Array]:
        return jnp.where(is_optimal, 0, mass), hit + jnp.where(is_optimal, mass, 0).sum(1)

    @jax.checkpoint
    def update(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        (mass, hit), chain = carry, steady
        if len(knots) > 1:
            chain = enumerated(problem, cost, alpha_at(knots, step // per_sweep, sweeps), dynamics)
        return absorb(_seen_next(chain, mass[:, None], step)[:, 0], hit), None

    first = absorb(jnp.full_like(cost, 1 / cost.shape[1]), jnp.zeros_like(cost[:, 0]))
    return loops.scan(update, first, jnp.arange(updates))[0][1]


def _seen_next(chain: Chain, mass: Float[Array, "batch 1 states"], step: Array) -> Array:
    """After one update, or after one proposal, where that of an optimum counts as accepted."""
    if isinstance(chain, KernelChain):
        is_optimal = exact.is_optimal(chain.cost)[:, None]
        moves = jnp.where(is_optimal, jnp.exp(chain.log_proposals), chain.moves())
        return mass @ moves + mass * (1 - moves.sum(-1))[:, None]
    assert isinstance(chain, SiteChain)
    if chain.is_reversible:
        return chain.advanced(mass)
    at_site = [functools.partial(chain.updated, site=site) for site in range(chain.space.sites)]
    return lax.switch(step % len(at_site), at_site, mass)


def _steady_chain(problem: Problem, alpha: Any, dynamics: Dynamics) -> Chain:
    knots = log_alpha_knots(alpha, problem, 1, dynamics.scheme.energy)
    if len(knots) > 1:
        raise ValueError("alpha must not change between sweeps for a stationary objective")
    return enumerated(problem, exact.costs(problem), jnp.exp(knots[0]), dynamics)


def _optimum_probability(problem: Problem, inputs: Inputs, alpha: Any, dynamics: Dynamics) -> Array:
    chain = _steady_chain(problem, alpha, dynamics)
    return jnp.where(exact.is_optimal(chain.cost), chain.stationary, 0).sum(1)


def _relaxation_time(problem: Problem, inputs: Inputs, alpha: Any, dynamics: Dynamics) -> Array:
    """An eigenvector's own derivative, infinite at a repeated eigenvalue, drops out of uᴴAv."""
    chain = _steady_chain(problem, alpha, dynamics)
    inverse = exact.projected_inverse(chain)
    fixed = lax.stop_gradient(inverse)
    if chain.is_reversible:
        slowest = per_matrix(lambda matrix: jnp.linalg.eigh(matrix)[1][:, -1], fixed)
        return jnp.vecdot(slowest, jnp.matvec(inverse, slowest))
    values, *both = per_matrix(lambda matrix: tuple(lax.linalg.eig(matrix)), jnp.nan_to_num(fixed))
    u, v = (jnp.take_along_axis(x, exact.slowest(values)[:, None], 2)[..., 0] for x in both)
    image = jnp.matvec(inverse.astype(v.dtype), v)
    return exact.modulus_times(jnp.vecdot(u, image) / jnp.vecdot(u, v))
