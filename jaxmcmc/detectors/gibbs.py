"""The paper's detector: a Gibbs sampler at a fixed temperature that keeps its best state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..arrays import as_alpha, as_numbers
from ..chain import random
from ..chain.layout import Layout, map_variants
from ..chain.state import Model, State, build, inverse_temperature
from ..chain.stepwise import random_start
from ..chain.sweep import map_chains, run_with_stops, sweep
from ..chain.temperature import Temperature, alpha_at, log_alpha_knots
from ..checks import one_of, whole_number
from ..constellation import nearest
from ..names import ENERGIES, FORMS, SCANS, STARTS
from ..problem import Problem
from .base import Detector, Solution, cheapest
from .evidence import list_logits
from .linear import LMMSE, ZeroForcing

_STARTS = {"random": None, "zf": ZeroForcing(), "lmmse": LMMSE()}
_SOFT_SAMPLES = 128


class Gibbs(Detector):
    """The detector of Hassibi et al. Its decision is the best state after any single update.

    Args:
        alpha: the temperature, in units of the noise's standard deviation. None is the paper's
            formula at each problem's own SNR. A 1-D array runs every value on the same random
            numbers and adds a leading axis to every output. What `jm.tuning` learns fits too.
        sweeps: each is N updates, for N real sites.
        chains: independent chains per problem; the best wins.
        scan: "sequential", or "random" for the paper's Algorithm 1.
        energy: "squared", or "norm2" for the norm-2 sampler.
        init: "random", "zf", "lmmse", or symbols `[..., tx]`.
        form: "gram", or the paper's "residual" or "ql". All walk the same path.
        record: sweep counts at which to keep the best so far, in `Detection.history`.
            True means after every sweep.
    """

    alpha: Any
    init: Any
    sweeps: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    scan: str = eqx.field(static=True)
    energy: str = eqx.field(static=True)
    form: str = eqx.field(static=True)
    record: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        alpha: Any = None,
        sweeps: int = 100,
        chains: int = 1,
        scan: str = "sequential",
        energy: str = "squared",
        init: Any = "random",
        *,
        form: str = "gram",
        record: Any = (),
    ) -> None:
        self.alpha = alpha if alpha is None or isinstance(alpha, Temperature) else as_alpha(alpha)
        self.sweeps = whole_number("sweeps", sweeps, 0, random.MAX_UPDATES)
        self.chains = whole_number("chains", chains, 1, 2**16)
        self.scan = one_of("scan", scan, SCANS)
        self.energy = one_of("energy", energy, ENERGIES)
        self.form = one_of("form", form, FORMS)
        is_named = isinstance(init, str)
        self.init = one_of("init", init, STARTS) if is_named else as_numbers("init", init)
        if isinstance(record, bool):
            record = range(1, self.sweeps + 1) if record else ()
        counts = {whole_number("record", count, 0, self.sweeps) for count in np.ravel(record)}
        self.record = tuple(sorted(counts))

    @property
    def given_start(self) -> Any:
        return None if isinstance(self.init, str) else self.init

    @property
    def variants(self) -> int | None:
        return len(self.alpha) if getattr(self.alpha, "ndim", 0) else None

    def variant(self, index: Array) -> "Gibbs":
        return eqx.tree_at(lambda gibbs: gibbs.alpha, self, jnp.asarray(self.alpha)[index])

    def workspace(self, rows: int, sites: int, levels: int, soft: bool) -> int:
        whole_number("sweeps × sites", self.sweeps * sites, 0, random.MAX_UPDATES)
        kept = len(self._stops(soft)) * (4 * levels if soft else 4)
        return self.chains * (rows + sites) * (kept + 4)

    def solve(self, problem: Problem, seeds: Array, layout: Layout, soft: bool) -> Solution:
        model, state = self.begin(problem, seeds, layout)
        knots = log_alpha_knots(self.alpha, problem, self.sweeps, self.energy)
        stops = self._stops(soft)

        def run(model: Model, state: State, knots: Array, variance: Array) -> Array:
            def one_sweep(index: Array, state: State) -> State:
                alpha = alpha_at(knots, index, self.sweeps)
                beta = inverse_temperature(alpha, variance, self.energy)
                return sweep(model, state, beta, index, layout)

            def keep(state: State) -> Array:
                return jnp.stack([state.best_x, state.x][: 1 + soft])

            return run_with_stops(one_sweep, state, stops, keep)[1]

        by_chain = map_variants(
            lambda state: map_chains(run, layout, model, state, knots, problem.variance),
            layout,
            jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), state),
        )
        # Each is [stops, batch, chains, sites]
        best, *visited = nearest(problem.levels, by_chain.transpose(3, 2, 1, 0, 4))
        if self.chains == 1:
            winners = best[:, :, 0]
        else:
            winners = jax.vmap(lambda found: cheapest(found, problem.cost(found)))(best)
        history = logits = None
        if self.record:
            history = winners[np.searchsorted(stops, self.record)].swapaxes(0, 1)
        if soft:
            samples = jnp.concatenate([best[-1:], *visited]).swapaxes(0, 1)
            logits = list_logits(problem, samples.reshape(len(seeds), -1, problem.sites))
        return Solution(winners[-1], logits, history=history)

    def begin(self, problem: Problem, seeds: Array, layout: Layout) -> tuple[Model, State]:
        """The model and the chains' first states, batch first and chain last."""
        seed = random.chain_seeds(seeds, self.chains)
        start = self._start(problem, seeds, layout)
        if start is None:
            indices = random_start(problem, seed)
        else:
            indices = jnp.repeat(start[:, None], self.chains, 1)
        return build(problem, indices, seed, self.scan, self.energy, self.form)

    def _start(
        self, problem: Problem, seeds: Array, layout: Layout
    ) -> Int[Array, "batch sites"] | None:
        if not isinstance(self.init, str):
            return problem.start
        linear = _STARTS[self.init]
        return None if linear is None else linear.solve(problem, seeds, layout, False).indices

    def _stops(self, soft: bool) -> list[int]:
        """The sweep counts at which the chain's state is needed."""
        samples = max(_SOFT_SAMPLES // self.chains, 1) if soft else 0
        spread = np.linspace(self.sweeps, 0, samples, endpoint=False).round().astype(int)
        return sorted({*self.record, *spread.tolist(), self.sweeps})
