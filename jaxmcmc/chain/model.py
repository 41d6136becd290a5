"""What a Gibbs chain reads: its problem, its temperature and its random numbers."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, UInt32

from ..engine import platform, random
from ..engine.lanes import as_column, diagonal, materialized
from ..engine.linalg import regularized_qr
from ..engine.sums import adjoint_matmul, squared_norm
from ..model.alphabet import Alphabet, Levels, Points
from ..model.problem import Problem
from ..support.arrays import precise
from ..support.complex_numbers import conj, real_part


@dataclasses.dataclass(frozen=True)
class Scheme:
    """Which chain this is, and how its updates are computed."""

    scan: str = "sequential"
    energy: str = "squared"
    form: str = "gram"
    rule: str = "gibbs"


class Model(eqx.Module):
    """A problem as a chain sees it. The residual of x is `y − Σ_j x_j · columns[j]`."""

    y: Inexact[Array, "rows *lanes"]
    columns: Inexact[Array, "sites rows *#lanes"]
    norms: Float[Array, "sites *#lanes"]  # ‖h_j‖²
    penalty: Float[Array, "levels sites *#lanes"] | None  # the prior's part of the cost
    levels: Alphabet
    sites: int = eqx.field(static=True)  # the arrays may be padded with idle ones
    scheme: Scheme = eqx.field(static=True)

    @staticmethod
    @precise
    def of(
        y: Inexact[Array, "rx *lanes"],
        h: Inexact[Array, "rx sites *#lanes"],
        levels: Sequence[float] | Alphabet = (-1.0, 1.0),
        penalty: Float[Array, "levels sites *#lanes"] | None = None,
        scheme: Scheme = Scheme(),
        gram: Inexact[Array, "sites sites *#lanes"] | None = None,
    ) -> "Model":
        """The model of a real y = hx + noise, where each x_j takes one of these `levels`."""
        levels = (
            levels if isinstance(levels, Alphabet) else Levels(tuple(sorted(map(float, levels))))
        )
        if scheme.form == "gram":
            gram = adjoint_matmul(h, h) if gram is None else gram
            y, columns = adjoint_matmul(h, y[:, None])[:, 0], conj(gram)
            return Model(y, columns, real_part(diagonal(gram)), penalty, levels, len(gram), scheme)
        norms = materialized(squared_norm(h))
        if scheme.form == "ql":  # Section III-F
            ridge = jnp.full_like(norms, 1e-18)
            upper, z = platform.for_each(lambda: regularized_qr(h[:, ::-1], ridge, y)[:2])
            y, h = z[::-1], upper[::-1, ::-1]
        return Model(y, h.swapaxes(0, 1), norms, penalty, levels, len(norms), scheme)

    @property
    def points(self) -> Inexact[Array, "levels sites *#lanes"] | None:
        """Each site's own, if they are not known levels. Idle sites have those of the last."""
        if not isinstance(self.levels, Points):
            return None
        values = self.levels.values
        return padded_with_last(values, len(self.norms) - values.shape[1], axis=1)

    def site_at(self, word: UInt32[Array, "..."], step: Int[Array, "..."]) -> Int[Array, "..."]:
        """The site that a sweep with this `sweep_word` updates at this step."""
        if self.scheme.scan == "sequential":
            return step
        return random.below(random.derived_words(word, ~step), self.sites)

    def uniform_at(
        self, word: UInt32[Array, "..."], step: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        """The number that decides that update."""
        return random.uniform(random.derived_words(word, step), self.norms.dtype)

    def draws(self, word: UInt32[Array, ""]) -> tuple[Int[Array, " sites"], Float[Array, " sites"]]:
        """Both, for all steps of one chain's sweep."""
        steps = jnp.arange(self.sites, dtype=jnp.int32)
        return self.site_at(word, steps), self.uniform_at(word, steps)


def padded_with_last(x: Array, count: int, axis: int) -> Array:
    widths = [(0, count if k == axis else 0) for k in range(x.ndim)]
    return jnp.pad(x, widths, "edge") if count else x


def sweep_word(seed: UInt32[Array, "2 *lanes"], index: Array | int) -> UInt32[Array, "*lanes"]:
    """What the random numbers of sweep `index` are spread from."""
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
