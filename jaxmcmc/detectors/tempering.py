"""Parallel tempering: chains on a ladder of temperatures that trade states."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import as_alpha, is_traced
from ..chain import random
from ..chain.layout import Layout, map_tiles
from ..chain.state import Model, State, build, inverse_temperature
from ..chain.sweep import run_with_stops, sweep
from ..checks import whole_number
from ..constellation import nearest
from ..problem import Problem
from .base import Detector, Solution, cheapest
from .evidence import conditionals, list_workspace
from .kbest import KBest

_RUNGS = 8


class ParallelTempering(Detector):
    """Posterior samples, in `Detection.samples`; the decision is the best state on any rung.

    Args:
        alphas: the ladder, ascending. Samples come from its first rung, so start it at 1 for the
            posterior. None is 8 geometric steps from 1 to where the chain moves freely.
        sweeps: on every rung. The first quarter is burn-in.
        samples: how many to keep, evenly spread over the rest. LLRs average over these.
    """

    alphas: Any
    sweeps: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    def __init__(self, alphas: Any = None, sweeps: int = 256, samples: int | None = None) -> None:
        self.alphas = None if alphas is None else as_alpha(alphas).reshape(-1)
        if not (alphas is None or is_traced(alphas) or np.all(np.diff(self.alphas) > 0)):
            raise ValueError(f"alphas must be ascending; got {alphas}")
        self.sweeps = whole_number("sweeps", sweeps, 1, random.MAX_UPDATES)
        most = self.sweeps - self.sweeps // 4
        self.samples = whole_number(
            "samples", min(most, 64) if samples is None else samples, 1, most
        )

    def workspace(self, rows: int, sites: int, levels: int, soft: bool) -> int:
        rungs = _RUNGS if self.alphas is None else len(self.alphas)
        whole_number("sweeps × sites", self.sweeps * max(sites, rungs), 1, random.MAX_UPDATES)
        kept = list_workspace(self.samples, sites, levels) if soft else 4 * self.samples * sites
        return kept + (8 * rungs + 64) * (rows + sites)

    def solve(self, problem: Problem, seeds: Array, layout: Layout, soft: bool) -> Solution:
        beta = inverse_temperature(self._ladder(problem), problem.variance[:, None])
        start = KBest(16).solve(problem, seeds, layout, False).indices
        rungs = beta.shape[1]
        model, state = build(
            problem, jnp.repeat(start[:, None], rungs, 1), random.chain_seeds(seeds, rungs)
        )
        stops = np.linspace(self.sweeps // 4, self.sweeps, self.samples + 1)[1:].round().tolist()

        def run(model: Model, state: State, beta: Array) -> tuple[Array, Array]:
            def one_sweep(index: Array, state: State) -> State:
                return _exchange(sweep(model, state, beta, index, layout), beta, index)

            state, samples = run_with_stops(one_sweep, state, stops, lambda state: state.x[:, 0])
            return state.best_x.swapaxes(0, 1), samples

        found = map_tiles(run, layout, model.shared(), state, beta)
        best, samples = (nearest(problem.levels, x) for x in found)
        logits = jax.nn.logsumexp(conditionals(problem, samples), 1) if soft else None
        return Solution(cheapest(best, problem.cost(best)), logits, samples=samples)

    def _ladder(self, problem: Problem) -> Float[Array, "batch rungs"]:
        if self.alphas is not None:
            return jnp.tile(jnp.asarray(self.alphas, problem.y.dtype), (len(problem.y), 1))
        # At α² = 2·SNR, even the sent vector's sites each change a quarter of the time.
        hottest = jnp.sqrt(jnp.maximum(2 * problem.snr, 4))
        return hottest[:, None] ** jnp.linspace(0, 1, _RUNGS, dtype=hottest.dtype)[None]


def _exchange(state: State, beta: Float[Array, "rungs batch"], index: Array) -> State:
    """Offer each rung a neighbour's state: even pairs after even sweeps, odd pairs after odd."""
    rungs = len(beta)
    if rungs == 1:
        return state
    rung = lax.broadcasted_iota(jnp.int32, beta.shape, 0)
    first = index.astype(jnp.uint32) * rungs
    uniform = random.uniform(random.words(state.seed[:, 0], random.SWAP, first, rungs), beta.dtype)
    log_ratio = (beta - jnp.roll(beta, -1, 0)) * (state.cost - jnp.roll(state.cost, -1, 0))
    is_offered = ((rung + index.astype(jnp.int32)) % 2 == 0) & (rung < rungs - 1)
    goes_up = is_offered & (jnp.log(uniform) < log_ratio)

    def trade(x: Array) -> Array:
        up, down = (jnp.broadcast_to(mask, x.shape) for mask in (goes_up, jnp.roll(goes_up, 1, 0)))
        return jnp.where(up, jnp.roll(x, -1, -2), jnp.where(down, jnp.roll(x, 1, -2), x))

    return dataclasses.replace(
        state, x=trade(state.x), cache=trade(state.cache), cost=trade(state.cost)
    )
