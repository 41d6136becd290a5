"""The detector of any kernel: Metropolis–Hastings chains that keep the best vector proposed."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ..chain.hastings import Sampler, Walker, checked_kernel
from ..chain.kernel import Kernel, as_indices, as_states, batch_first, batch_last, targets
from ..chain.temperature import alpha_at, log_alpha_knots
from ..engine import random
from ..engine.lanes import take
from ..engine.loops import scan_to_stops
from ..model.alphabet import Shape
from ..model.problem import Problem
from ..model.status import Status
from ..search.soft_output import list_workspace
from ..search.unlisted import list_logits
from ..support.checks import whole_number
from .base import Plan, Solution
from .chains import ChainDetector, spread_over


class Run(NamedTuple):
    """Chains that are about to start."""

    sampler: Sampler
    knots: Float[Array, "knots #batch"]
    seeds: UInt32[Array, "2 batch chains"]
    first: Walker
    steps: int

    def step(self, index: Array, walkers: Walker) -> Walker:
        return self.sampler_at(index).step(walkers, self.seeds, index)

    def sampler_at(self, index: Array) -> Sampler:
        if len(self.knots) == 1:
            return self.sampler
        return self.sampler.at(alpha_at(self.knots, index, self.steps))


class MCMC(ChainDetector):
    """Metropolis–Hastings chains with any kernel. The decision is the best vector proposed.

    Args:
        kernel: One from `jm.kernels`, or your own subclass of `jm.kernels.Kernel`.
        alpha: The temperature, in units of the noise's standard deviation. At 1 the chain samples
            the posterior. As for `Gibbs`, it may be None for the paper's formula, a 1-D array, or a
            temperature from `jm.tuning`.
        steps: The proposals of each chain.
        chains: The number of independent chains for each problem. The best one decides.
        init: The first state: "random", "zf", "lmmse", or symbols `[..., tx]`. It may be the
            decision too.
        record: The step counts at which to keep the best vector so far, in `Detection.history`.
            True means after every step.
        samples: How many of each chain's states to keep in `Detection.samples`, evenly spread up to
            the last. True means the state after every step. The chains follow one another there.

    Examples:
        >>> import jaxmcmc as jm
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> detector = jm.MCMC(jm.kernels.Langevin(), alpha=3, steps=50, record=[10, 50])
        >>> jm.detect(y, h, 0.1, detector=detector).history.stats["updates"].tolist()
        [10.0, 50.0]
    """

    unit: ClassVar[str] = "steps"
    energy: ClassVar[str] = "squared"  # type: ignore[misc]
    kernel: Kernel
    steps: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    def __init__(
        self,
        kernel: Kernel,
        alpha: Any = 1.0,
        steps: int = 100,
        chains: int = 1,
        init: Any = "random",
        *,
        record: Any = (),
        samples: int | bool = 0,
    ) -> None:
        self.kernel = checked_kernel(kernel)
        self.steps = whole_number("steps", steps, 0, random.MAX_UPDATES)
        samples = self.steps * samples if isinstance(samples, bool) else samples
        self.samples = whole_number("samples", samples, 0, self.steps)
        super().__init__(alpha, chains, init, record)

    def plan(self, shape: Shape, soft: bool) -> Plan:
        sites, levels = shape.sites, shape.levels
        candidates = len(self._soft_stops(soft)) + 1
        stops = len(self.record) + self.samples + candidates
        each = 8 * sites * (stops + levels) + shape.rows
        listed = list_workspace(self.chains * candidates, sites, levels) if soft else 0
        records, samples = len(self.record), self.chains * self.samples
        return Plan(self.chains * each + listed, self.chains, records=records, samples=samples)

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        fixed, sampled = jax.lax.stop_gradient(problem), spread_over(self.steps, self.samples)
        stops = sorted({*self.record, *sampled, *self._soft_stops(soft), self.steps})
        knots = log_alpha_knots(self.alpha, fixed, self.steps, self.energy)
        run = self.begin(fixed, knots, *self.starts(fixed, seed, self.chains))
        last, kept = scan_to_stops(run.step, run.first, stops, lambda walkers: walkers)

        indices = jax.vmap(lambda states: as_indices(states, len(fixed.levels), fixed.lanes))
        in_lanes = jax.vmap(lambda x: batch_last(x, fixed.lanes))
        best = indices(kept.best.x)  # [stops, sites, chains, *lanes]
        leaders = in_lanes(kept.best.log_posterior.argmax(-1, keepdims=True))
        winners = jax.vmap(lambda x, chain: take(x, chain, axis=1)[:, 0])(best, leaders)
        found = self._solution(stops, winners, in_lanes(kept.accepted), 1, fixed.real_dtype)
        is_sound = batch_last(last.is_sound.all(1), fixed.lanes)
        status = jnp.where(is_sound, Status.OK.value, Status.NONFINITE_INPUT.value)
        found = found._replace(status=status.astype(jnp.int32))
        if self.samples:
            visited = jnp.moveaxis(indices(kept.current.x[np.searchsorted(stops, sampled)]), 2, 0)
            found = found._replace(samples=jax.lax.collapse(visited, 0, 2))
        if soft:
            # An independent chain visits only what it has proposed, and far from all of that.
            seen = kept.proposed if run.sampler.is_independent else kept.current
            places = np.unique(np.searchsorted(stops, self._soft_stops(soft)))
            listed = jnp.concatenate([best[-1:], indices(seen.x[places])]).swapaxes(0, 1)
            x = fixed.levels.at(jax.lax.collapse(listed, 1, 3), fixed.y.dtype)
            found = found._replace(logits=list_logits(problem, x))
        return found

    def begin(self, problem: Problem, knots: Array, starts: Array, seeds: Array) -> Run:
        sampler = Sampler.of(self.kernel, targets(problem, jnp.exp(knots[0])))
        first = sampler.begin(as_states(problem, starts), keeps_alpha=len(knots) == 1)
        knots, seeds = (batch_first(x, problem.lanes).swapaxes(0, 1) for x in (knots, seeds))
        return Run(sampler, knots, seeds, first, self.steps)
