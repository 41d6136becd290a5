"""Gibbs chains from a search's list. Hot ones leave a wrong answer, and cold ones polish it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, UInt32

from ..engine import costs, random
from ..engine.loops import loop, while_loop
from ..engine.regroup import with_chains
from ..model.problem import Problem
from .gibbs import State
from .model import Scheme, inverse_temperature
from .sweep import begin, run, sweep
from .temperature import held_at

_POLISH_ALPHA, POLISH_SWEEPS = 0.8, 2


class RepairRule(NamedTuple):
    """α² = scale · SNR / N^decay, and at least one. `docs/tuning.md` says how both were fitted."""

    scale: float = 0.623
    decay: float = 0.226

    def alpha(self, problem: Problem) -> Float[Array, "*#lanes"]:
        return jnp.sqrt(jnp.maximum(self.scale * problem.snr / problem.dimensions**self.decay, 1))


def repair(
    problem: Problem,
    starts: Inexact[Array, "sites chains problems"],
    seed: UInt32[Array, "2 problems"],
    alpha: Float[Array, " #problems"],
    sweeps: int,
    goes_on: Callable[[Int[Array, ""], Float[Array, " problems"]], Bool[Array, " problems"]],
) -> tuple[Inexact[Array, "sites chains problems"], Float[Array, "chains problems"], Array]:
    """Each chain's best state, its cost, and the rounds that each problem got.

    A problem gets rounds of `sweeps` for as long as `goes_on(rounds done, its least cost)`.
    """
    # A problem's chains go last, side by side on one Gram matrix.
    shared = jax.tree.map(lambda x: x[..., None], problem)
    seeds = random.chain_seeds(seed, starts.shape[1]).mT
    model, state = begin(shared, starts.mT, Scheme())
    beta = inverse_temperature(alpha, problem.variance)[:, None]

    def one_round(carry: tuple[Array, Array, State, Array, Array, Array]) -> tuple:
        done, is_active, state, best, _, rounds = carry
        state = loop(sweeps, lambda k, s: sweep(model, beta, s, seeds, done * sweeps + k), state)
        # A problem that is through keeps its answer, however long its neighbours take.
        best = jnp.where(is_active[None, None], state.best_x[: problem.sites].mT, best)
        cost = costs.cost(problem, best)
        is_due = is_active & goes_on(done + 1, cost.min(0))
        return done + 1, is_due, state, best, cost, rounds + is_active

    no_cost = jnp.zeros_like(starts[0], problem.real_dtype)
    first = jnp.int32(0), jnp.ones(starts.shape[-1], bool), state, starts, no_cost, no_cost[0]
    return while_loop(lambda carry: carry[1].any(), one_round, first)[-3:]


def polish(
    problem: Problem, starts: Inexact[Array, "sites k *lanes"], seed: UInt32[Array, "2 *lanes"]
) -> Inexact[Array, "sites k *lanes"]:
    """The best state of a short, cold chain from each start."""

    def cool(problem: Problem, own: tuple[Array, Array]) -> Array:
        beta = inverse_temperature(jnp.asarray(_POLISH_ALPHA, problem.real_dtype), problem.variance)
        return run(problem, *own, Scheme(), held_at(beta), [POLISH_SWEEPS]).best[0]

    seeds = random.chain_seeds(seed[::-1], starts.shape[1])  # other numbers than `repair`'s
    return with_chains(cool, problem.lanes, problem, (starts, seeds))
