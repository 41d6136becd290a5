"""Objectives computed over all 2^N BPSK states, so that their gradients are exact."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..chain import rules
from ..chain.state import inverse_temperature
from ..chain.temperature import cooling, log_alpha_knots
from ..engine import loops
from ..engine.regroup import per_matrix
from ..exact import enumeration, green
from ..model.inputs import Inputs, check_inputs
from ..model.problem import Problem
from ..support.checks import in_bytes, one_of, whole_number
from ..support.names import ENERGIES, RULES, SCANS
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
) -> Float[Array, "*batch"]:
    """The chance that a chain from a random start has seen the optimum, for N ≤ 16.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels for BPSK, `[..., rx, N]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        updates: The number of single-site updates.
        scan: "sequential", or "random" for the paper's Algorithm 1.
        energy: "squared", or "norm2" for the norm-2 sampler.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.

    Returns:
        The probability, `[...]`, with an exact gradient in `alpha`.
    """
    updates = whole_number("updates", updates, 0, 10**7)
    inputs = _check(y, h, noise_var, 16, lambda n: 2**n * (updates + 8 * n))
    options = updates, one_of("scan", scan, SCANS), one_of("energy", energy, ENERGIES)
    site_rule = rules.BY_NAME[one_of("rule", rule, RULES)]
    return evaluate(_hit_probability, inputs, as_temperature(alpha), *options, site_rule)


def optimum_probability(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> Float[Array, "*batch"]:
    """The stationary probability of the optimum, for N ≤ 22.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels for BPSK, `[..., rx, N]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        energy: "squared", or "norm2" for the norm-2 sampler.

    Returns:
        The probability, `[...]`, with an exact gradient in `alpha`.
    """
    inputs = _check(y, h, noise_var, 22, lambda n: 8 * 2**n)
    energy = one_of("energy", energy, ENERGIES)
    return evaluate(_optimum_probability, inputs, as_temperature(alpha), energy)


def relaxation_time(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> Float[Array, "*batch"]:
    """`jm.mixing.relaxation_time` with a gradient and in the caller's precision, for N ≤ 10.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels for BPSK, `[..., rx, N]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        energy: "squared", or "norm2" for the norm-2 sampler.

    Returns:
        The time in single-site updates, `[...]`. Where the slowest eigenvalue repeats, the gradient
        is that along one of its eigenvectors.
    """
    inputs = _check(y, h, noise_var, 10, lambda n: 4**n * (16 + min(2**n, 64)))
    energy = one_of("energy", energy, ENERGIES)
    return evaluate(_relaxation_time, inputs, as_temperature(alpha), energy)


def _check(y: Any, h: Any, noise_var: Any, limit: int, numbers: Any) -> Inputs:
    inputs = check_inputs(y, h, noise_var, "bpsk")
    n = inputs.real_shape.sites
    needed = 4 * max(inputs.size, 1) * numbers(min(n, 400))
    if n > limit or needed > _MAX_BYTES:
        raise ValueError(
            f"{inputs.size} problems with N = {n} would need about {in_bytes(needed)}; this exact "
            f"objective's limits are N = {limit} and {in_bytes(_MAX_BYTES)}. Use sampled_loss"
        )
    return inputs


def _hit_probability(
    problem: Problem,
    inputs: Inputs,
    alpha: Any,
    updates: int,
    scan: str,
    energy: str,
    rule: rules.Rule,
) -> Array:
    cost, sites = enumeration.costs(problem), problem.sites
    sweeps, is_optimal = -(-updates // sites), enumeration.is_optimal(cost)
    knots = log_alpha_knots(alpha, problem, sweeps, energy)
    beta_at = cooling(knots, problem.variance, sweeps, energy)

    def absorb(mass: Array, hit: Array) -> tuple[Array, Array]:
        return jnp.where(is_optimal, 0, mass), hit + jnp.where(is_optimal, mass, 0).sum(1)

    @jax.checkpoint
    def update(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        mass, hit = carry
        level = enumeration.levels(cost, beta_at(step // sites), energy)
        if scan == "random":
            mass = enumeration.update_any_site(mass, level, rule)
        else:
            at_site = [
                lambda m, j=j: enumeration.update_site(m, level, j, rule) for j in range(sites)
            ]
            mass = lax.switch(step % sites, at_site, mass)
        return absorb(mass, hit), None

    first = absorb(jnp.full_like(cost, 2.0**-sites), jnp.zeros_like(cost[:, 0]))
    return loops.scan(update, first, jnp.arange(updates))[0][1]


def _steady_level(problem: Problem, cost: Array, alpha: Any, energy: str) -> Array:
    knots = log_alpha_knots(alpha, problem, 1, energy)
    if len(knots) > 1:
        raise ValueError("alpha must not change between sweeps for a stationary objective")
    beta = inverse_temperature(jnp.exp(knots[0]), problem.variance, energy)
    return enumeration.levels(cost, beta, energy)


def _optimum_probability(problem: Problem, inputs: Inputs, alpha: Any, energy: str) -> Array:
    cost = enumeration.costs(problem)
    stationary = jax.nn.softmax(-_steady_level(problem, cost, alpha, energy))
    return jnp.where(enumeration.is_optimal(cost), stationary, 0).sum(1)


def _relaxation_time(problem: Problem, inputs: Inputs, alpha: Any, energy: str) -> Array:
    level = _steady_level(problem, enumeration.costs(problem), alpha, energy)
    inverse = green.projected_inverse(green.visits_before_mode(level), jax.nn.softmax(-level))
    # An eigenvector's own derivative, infinite at a repeated eigenvalue, drops out of vᵀAv.
    slowest = per_matrix(
        lambda matrix: jnp.linalg.eigh(matrix)[1][:, -1], lax.stop_gradient(inverse)
    )
    return jnp.vecdot(slowest, jnp.matvec(inverse, slowest))
