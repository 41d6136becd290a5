"""Score-function estimators: each gives the mean loss of a tile's replicas, and a gradient.

A replica is one run of the detector, with all its chains. The gradient is E[(loss − baseline) ·
∂ ln P(the random choices)], for any baseline that those choices do not affect.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..chain.hastings import Move, Walker, log_chance_of_move, log_chance_of_proposal
from ..chain.state import begin
from ..chain.sweep import scored_sweep
from ..chain.targets import as_indices, batch_first, batch_last
from ..chain.temperature import cooling, knot_weights
from ..detectors.gibbs import Gibbs
from ..detectors.mcmc import MCMC, Run
from ..engine import costs
from ..engine.autodiff import saved_for_backward
from ..engine.loops import loop, scan
from ..engine.regroup import with_chains
from ..model.problem import Problem

Loss = Callable[[Int[Array, "sites replicas *lanes"]], Float[Array, "replicas *lanes"]]
Knots = Float[Array, "knots *#lanes"]


def of_sweeps(
    gibbs: Gibbs, problem: Problem, seed: Array, knots: Knots, replicas: int, loss_of: Loss
) -> Float[Array, "*lanes"]:
    """A sweep adds up its own score in α, so nothing is stored for a backward pass."""

    def run(shared: tuple[Problem, Array], own: tuple[Array, Array]) -> tuple[Array, Array]:
        problem, knots = shared
        model, state = begin(problem, *own, gibbs.scheme)
        beta_at = cooling(knots, problem.variance, gibbs.sweeps, gibbs.energy)

        def one_sweep(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, total = carry
            state, score = scored_sweep(
                model, state, beta_at(index), index, jnp.zeros_like(state.excess)
            )
            # β goes as α⁻².
            return state, total - 2 * knot_weights(knots, index, gibbs.sweeps) * score[None]

        zero = jnp.zeros((len(knots), *state.excess.shape), knots.dtype)
        state, total = loop(gibbs.sweeps, one_sweep, (state, zero))
        return state.best_x[: model.sites], total

    def by_replica(x: Array) -> Array:
        return x.reshape(len(x), gibbs.chains, replicas, *problem.lanes)

    shared = costs.with_products(problem), lax.stop_gradient(knots)
    starts = gibbs.starts(problem, seed, gibbs.chains * replicas)
    best, score = map(by_replica, with_chains(run, problem.lanes, shared, starts))
    decided = jax.vmap(lambda x: costs.cheapest(problem, x), 2, 1)(best)
    losses = loss_of(problem.levels.nearest(decided))
    slope = saved_for_backward(jnp.sum(score.sum(1) * _advantage(losses)[None], 1))
    return losses.mean(0) + _only_its_gradient(jnp.sum(knots * slope, 0))


def of_proposals(
    mcmc: MCMC, problem: Problem, seed: Array, knots: Knots, replicas: int, loss_of: Loss
) -> Float[Array, "*lanes"]:
    """The chains run first. The chance of their moves is then differentiated."""
    starts = mcmc.starts(problem, seed, mcmc.chains * replicas)
    run = mcmc.begin(problem, knots, *starts)
    arrays, rest = eqx.partition(run, eqx.is_array)
    fixed: Run = eqx.combine(lax.stop_gradient(arrays), rest)

    def step(before: Walker, index: Array) -> tuple[Walker, tuple[Move, Array]]:
        after = fixed.step(index, before)
        move = Move(before.current.x, after.proposed.x, after.accepted > before.accepted)
        return after, (move, after.proposed.log_posterior)

    last, (moves, log_posteriors) = scan(step, fixed.first, jnp.arange(mcmc.steps, dtype=jnp.int32))

    def by_replica(first: Array, later: Array) -> Array:
        """`[batch, replicas, candidates, ...]`: the chains' starts, then each step's proposals."""
        x = jnp.concatenate([first[None], later])
        x = x.reshape(*x.shape[:2], mcmc.chains, replicas, *x.shape[3:])
        return lax.collapse(jnp.moveaxis(x, (1, 3), (0, 1)), 2, 4)

    start = fixed.first.current
    states, merits = by_replica(start.x, moves.new), by_replica(start.log_posterior, log_posteriors)

    def state_and_loss(place: Int[Array, "batch replicas"]) -> tuple[Array, Array]:
        x = jnp.take_along_axis(states, place[..., None, None], 2)[:, :, 0]
        losses = loss_of(as_indices(x, len(problem.levels), problem.lanes))
        return x, batch_first(losses, problem.lanes).T

    winner = merits.argmax(2)
    decided, losses = state_and_loss(winner)
    if run.sampler.is_independent:
        # A proposal's baseline is the loss without it. So only the winner's score counts.
        is_winner = jnp.arange(merits.shape[2])[None, None] == winner[..., None]
        _, without = state_and_loss(jnp.where(is_winner, -jnp.inf, merits).argmax(2))
        steps, x = winner.T // mcmc.chains - 1, decided.swapaxes(0, 1)[:, :, None]
        weights = jnp.where(steps < 0, 0, losses - without)[..., None] / replicas
        credited = jnp.maximum(steps, 0), Move(x, x, weights != 0), weights
        score = _weighted_score(run, log_chance_of_proposal, *saved_for_backward(credited))
    else:
        weights = jnp.tile(_advantage(losses).T, (mcmc.steps, 1, mcmc.chains))
        score = _weighted_score(run, log_chance_of_move, jnp.arange(mcmc.steps), moves, weights)
    value = jnp.where(last.is_sound.all(1), losses.mean(0), jnp.nan) + _only_its_gradient(score)
    return batch_last(value, problem.lanes)


def _weighted_score(
    run: Run,
    log_chance: Callable[..., Array],
    steps: Int[Array, "moves *#batch"],
    moves: Move,
    weights: Float[Array, "moves batch chains"],
) -> Float[Array, " batch"]:
    @jax.checkpoint
    def add(total: Array, each: tuple[Array, Move, Array]) -> tuple[Array, None]:
        step, move, weight = each
        terms = weight * run.sampler_at(step).each(log_chance, move)
        return total + jnp.where(weight == 0, 0, terms).sum(1), None

    return scan(add, jnp.zeros(weights.shape[1], weights.dtype), (steps, moves, weights))[0]


def _advantage(losses: Float[Array, "replicas *rest"]) -> Float[Array, "replicas *rest"]:
    """Each replica's loss less the mean of the others, over the number of replicas."""
    return (losses - losses.mean(0, keepdims=True)) / (len(losses) - 1)


def _only_its_gradient(x: Array) -> Array:
    return x - lax.stop_gradient(x)
