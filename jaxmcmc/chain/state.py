"""What a chain reads and what it carries. Chains lie side by side along the lanes."""

import dataclasses
import itertools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, UInt32

from ..engine import costs, platform, random
from ..engine.lanes import as_column, diagonal
from ..engine.linalg import regularized_qr
from ..engine.sums import matvec
from ..model.alphabet import Alphabet, Levels, Points
from ..model.problem import Problem
from ..support.complex_numbers import conj, real_part

_LARGEST_BLOCK = platform.ACCELERATOR.block


@dataclasses.dataclass(frozen=True)
class Scheme:
    """Which chain this is, and how its updates are computed."""

    scan: str = "sequential"
    energy: str = "squared"
    form: str = "gram"
    rule: str = "gibbs"

    @property
    def goes_in_blocks(self) -> bool:
        return self.scan == "sequential" and self.form == "gram"


class GibbsModel(eqx.Module):
    """Changing site j by δ subtracts `δ · columns[j]` from the state's `cache`."""

    columns: Inexact[Array, "padded cache *#lanes"]
    norms: Float[Array, "padded *#lanes"]  # ‖h_j‖²
    penalty: Float[Array, "levels padded *#lanes"] | None
    sites: int = eqx.field(static=True)  # the arrays may hold idle ones beyond these
    levels: Alphabet
    scheme: Scheme = eqx.field(static=True)

    @property
    def is_binary(self) -> bool:
        """Whether a site has two known levels, so that an update is a flip or none."""
        return isinstance(self.levels, Levels) and len(self.levels) == 2

    @property
    def points(self) -> Inexact[Array, "levels padded *#lanes"] | None:
        """Each site's own, if they are not known levels. Idle sites have those of the last."""
        if not isinstance(self.levels, Points):
            return None
        values = self.levels.values
        return _padded_with_last(values, len(self.norms) - values.shape[1], axis=1)


class State(eqx.Module):
    x: Inexact[Array, "padded *lanes"]
    cache: Inexact[Array, "cache *lanes"]  # hᴴ(y − hx) in the Gram form, else the residual
    best_x: Inexact[Array, "padded *lanes"]
    excess: Float[Array, "*lanes"]  # see `RunningCost`
    cost: Float[Array, "*lanes"] | None  # only where it is needed
    seed: UInt32[Array, "2 *lanes"]
    word: UInt32[Array, "*lanes"]  # what the next sweep's random numbers are spread from
    moves: Int[Array, "*lanes"] | None = None  # the updates that changed a site, if they count

    def with_moves(self, count: Array) -> "State":
        return self if self.moves is None else dataclasses.replace(self, moves=self.moves + count)


def begin(
    problem: Problem,
    x: Inexact[Array, "sites *lanes"],
    seed: UInt32[Array, "2 *lanes"],
    scheme: Scheme,
    with_cost: bool = False,
    with_moves: bool = False,
) -> tuple[GibbsModel, State]:
    """A model, and chains at `x`."""
    if scheme.form == "gram":
        problem = costs.with_products(problem)
        assert problem.gram is not None and problem.matched is not None
        columns, norms = conj(problem.gram), real_part(diagonal(problem.gram))
        cache = problem.matched - matvec(problem.gram, x)
    elif scheme.form == "ql":
        norms = costs.norms(problem)
        upper, z, *_ = regularized_qr(problem.h[:, ::-1], jnp.full_like(norms, 1e-18), problem.y)
        lower = upper[::-1, ::-1]
        columns, cache = lower.swapaxes(0, 1), z[::-1] - matvec(lower, x)
    else:
        columns, norms = problem.h.swapaxes(0, 1), costs.norms(problem)
        cache = costs.residual(problem, x[:, None])[:, 0]
    needs_cost = with_cost or scheme.energy != "squared"
    cost = costs.cost(problem, x[:, None])[0] if needs_cost else None

    idle = padded_sites(problem.sites) - problem.sites if scheme.goes_in_blocks else 0

    def pad(array: Array, *axes: int) -> Array:
        widths = [(0, idle if axis in axes else 0) for axis in range(array.ndim)]
        return jnp.pad(array, widths) if idle else array

    penalty = None if problem.penalty is None else pad(problem.penalty, 1)
    model = GibbsModel(
        pad(columns, 0, 1), pad(norms, 0), penalty, problem.sites, problem.levels, scheme
    )
    x, excess = _padded_with_last(x, idle, axis=0), 0 * real_part(cache[0])
    moves = jnp.zeros_like(excess, jnp.int32) if with_moves else None
    return model, State(x, pad(cache, 0), x, excess, cost, seed, sweep_word(seed, 0), moves)


def _padded_with_last(x: Array, count: int, axis: int) -> Array:
    widths = [(0, count if k == axis else 0) for k in range(x.ndim)]
    return jnp.pad(x, widths, "edge") if count else x


def padded_sites(sites: int) -> int:
    """The least count from `sites` up that falls into blocks of a useful size."""
    sizes = range(_LARGEST_BLOCK // 2, _LARGEST_BLOCK + 1)
    return next(
        n for n in itertools.count(sites) if n <= _LARGEST_BLOCK or any(n % s == 0 for s in sizes)
    )


def sweep_word(seed: UInt32[Array, "2 *lanes"], index: Array | int) -> UInt32[Array, "*lanes"]:
    return random.words(seed, random.SWEEP, index, 1)[0]


def random_start(
    problem: Problem, seed: UInt32[Array, "2 *lanes"]
) -> Inexact[Array, "sites *lanes"]:
    words = random.words(seed, random.START, 0, problem.sites)
    choices, lowest = (as_column(x, seed[0]) for x in (problem.choices, problem.shape.lowest))
    indices = lowest.astype(jnp.int32) + random.below(words, choices)
    return problem.levels.at(indices, problem.y.dtype)


def inverse_temperature(alpha: Array, variance: Array, energy: str = "squared") -> Array:
    """β, such that the stationary weight of a state is exp(−β·cost) or exp(−β·√cost)."""
    noise = variance if energy == "squared" else jnp.sqrt(variance)
    return jnp.minimum(1 / (2 * alpha**2 * noise), 1e30)
