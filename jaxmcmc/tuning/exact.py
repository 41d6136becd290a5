"""Objectives computed over all states, so that their gradients are exact."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..chain.hastings import Dynamics
from ..chain.kernel import Kernel
from ..chain.temperature import alpha_at, log_alpha_knots
from ..detectors.diagnostics import with_constellation
from ..engine import loops
from ..engine.regroup import per_matrix
from ..kernels.checking import refuse_false_density
from ..mixing import exact, green
from ..mixing.exact import Chain, KernelChain, SiteChain, enumerated
from ..model.inputs import Inputs
from ..model.problem import Problem
from ..support.arrays import is_inside_jit, is_traced
from ..support.checks import in_bytes, whole_number
from .objective import as_temperature, evaluate

_MAX_BYTES = 2**33


def hit_probability(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    updates: int,
    *,
    scan: str = "random",
    energy: str = "squared",
    rule: str = "gibbs",
    constellation: Any = None,
    prior: Any = None,
    kernel: Kernel | None = None,
) -> Float[Array, "*batch"]:
    """The chance that a chain from a random start has seen the optimum, for up to 2¹⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        updates: The number of single-site updates, or of a kernel's proposals.
        scan: "sequential", or "random" for the paper's Algorithm 1.
        energy: "squared", or "norm2" for the norm-2 sampler.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        The probability, `[...]`, with an exact gradient in `alpha` and the kernel's arrays. A
        refused proposal counts as seen. With a kernel, the limit is 1,024 states.
    """
    updates, dynamics = (
        whole_number("updates", updates, 0, 10**7),
        Dynamics(energy, scan, rule, kernel),
    )
    inputs = with_constellation(y, h, noise_var, constellation, prior=prior)
    if kernel is None:
        _check(inputs, 2**16, lambda states, edges: states * (updates + 8 * edges))
    else:
        _check(inputs, 2**10, lambda states, edges: states * (updates + 16 * states))
    _check_kernel(dynamics, inputs)
    return evaluate(_hit_probability, inputs, as_temperature(alpha), updates, dynamics)


def optimum_probability(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
) -> Float[Array, "*batch"]:
    """The stationary probability of the optimum, for up to 2²² states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.

    Returns:
        The probability, `[...]`, with an exact gradient in `alpha`.
    """
    inputs = with_constellation(y, h, noise_var, constellation, prior=prior)
    _check(inputs, 2**22, lambda states, edges: 8 * states)
    return evaluate(_optimum_probability, inputs, as_temperature(alpha), Dynamics(energy))


def relaxation_time(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    scan: str = "random",
    rule: str = "gibbs",
    kernel: Kernel | None = None,
) -> Float[Array, "*batch"]:
    """`jm.mixing.relaxation_time` in the caller's precision, for up to 1,024 states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        scan: "random", or "sequential", whose step is a whole sweep.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        The time in the chain's steps, `[...]`, with an exact gradient in `alpha` and the kernel's
        arrays. Where the slowest eigenvalue repeats, that is along one of its eigenvectors.
    """
    dynamics = Dynamics(energy, scan, rule, kernel)
    inputs = with_constellation(y, h, noise_var, constellation, prior=prior)
    _check(inputs, 2**10, lambda states, edges: states**2 * (16 + min(states, 64)))
    _check_kernel(dynamics, inputs)
    return evaluate(_relaxation_time, inputs, as_temperature(alpha), dynamics)


def _check(inputs: Inputs, limit: int, numbers: Callable[[int, int], int]) -> None:
    """`numbers(states, edges)` is what one problem holds."""
    shape = inputs.real_shape
    edges = sum(shape.choices) - shape.sites
    needed = 4 * max(inputs.size, 1) * numbers(min(shape.vectors, 2**400), edges)
    if shape.vectors > limit or needed > _MAX_BYTES:
        raise ValueError(
            f"{inputs.size} problems with 2^{math.log2(shape.vectors):.4g} states would need about "
            f"{in_bytes(needed)}; this exact objective's limits are {in_bytes(_MAX_BYTES)} and "
            f"{limit:,} states, which is N = {limit.bit_length() - 1} for BPSK. Use sampled_loss"
        )


def _check_kernel(dynamics: Dynamics, inputs: Inputs) -> None:
    """Under a trace only the rows' sums are checked, and a wrong one gives NaN."""
    if not (is_traced((dynamics, inputs)) or is_inside_jit()):
        refuse_false_density(dynamics.kernel, inputs, 1.0)


def _hit_probability(
    problem: Problem, inputs: Inputs, alpha: Any, updates: int, dynamics: Dynamics
) -> Array:
    cost = exact.costs(problem)
    is_optimal, each = exact.is_optimal(cost), problem.sites if dynamics.kernel is None else 1
    length = -(-updates // each)  # in the units of a schedule
    knots = log_alpha_knots(alpha, problem, length, dynamics.scheme.energy)
    steady = enumerated(problem, cost, jnp.exp(knots[0]), dynamics)

    def absorb(mass: Array, hit: Array) -> tuple[Array, Array]:
        return jnp.where(is_optimal, 0, mass), hit + jnp.where(is_optimal, mass, 0).sum(1)

    @jax.checkpoint
    def update(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        (mass, hit), chain = carry, steady
        if len(knots) > 1:
            chain = enumerated(problem, cost, alpha_at(knots, step // each, length), dynamics)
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
    inverse = green.projected_inverse(chain)
    fixed = lax.stop_gradient(inverse)
    if chain.is_reversible:
        slowest = per_matrix(lambda matrix: jnp.linalg.eigh(matrix)[1][:, -1], fixed)
        return jnp.vecdot(slowest, jnp.matvec(inverse, slowest))
    values, *both = per_matrix(lambda matrix: tuple(lax.linalg.eig(matrix)), jnp.nan_to_num(fixed))
    u, v = (jnp.take_along_axis(x, green.slowest(values)[:, None], 2)[..., 0] for x in both)
    image = jnp.matvec(inverse.astype(v.dtype), v)
    return green.modulus_times(jnp.vecdot(u, image) / jnp.vecdot(u, v))
