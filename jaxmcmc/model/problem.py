"""The one form in which detectors see their problems: whitened, scaled, and batch last."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..support.complex_numbers import parts_of
from .alphabet import Alphabet, Shape

# Relative to a column's energy. It makes zero noise safe to divide by in float32.
MIN_VARIANCE = 1e-20


class Problem(eqx.Module):
    """Minimize `‖y − h x‖² + Σ penalty[x_j, j]` over `x` in `levels`, in every lane.

    The posterior is proportional to exp(−that / 2·variance). Units are such that the columns of
    `h` have a mean energy of one, and so have the levels. `y` has every lane; the other arrays
    have a lane axis of size one where problems share them. A level that a site may not take has
    an infinite penalty.

    A site is one real part of a symbol, and all is real, unless `levels` holds complex points.
    Then a site is a whole symbol. Energies of levels and variances are always for one part.
    """

    y: Inexact[Array, "rows *#lanes"]
    h: Inexact[Array, "rows sites *#lanes"]
    variance: Float[Array, "*#lanes"]
    penalty: Inexact[Array, "levels sites *#lanes"] | None
    start: Inexact[Array, "sites *#lanes"] | None
    unit: Float[Array, "*#lanes"]  # what y was divided by
    rounding: Float[Array, "*#lanes"]  # how far the working precision may move y − h x, in norm
    levels: Alphabet
    choices: tuple[int, ...] = eqx.field(static=True)  # see `Shape`
    streams: tuple[int, ...] = eqx.field(static=True)  # by site: whose symbol it is a part of
    real_symbols: tuple[int, ...] = eqx.field(static=True, default=())  # see `Shape`
    # By site, each level's bits as a number. They are given only with a prior, which is on bits.
    labels: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    # hᴴh and hᴴy, once `costs.with_products` has formed them for all their users.
    gram: Inexact[Array, "sites sites *#lanes"] | None = None
    matched: Inexact[Array, "sites *#lanes"] | None = None
    is_idle: Bool[Array, "*#lanes"] | None = None  # no one reads its answer, as with padding

    def unless_idle(self, is_due: Bool[Array, "*#lanes"]) -> Bool[Array, "*#lanes"]:
        """`is_due`, without the idle lanes, which get no later stage."""
        return is_due if self.is_idle is None else is_due & ~self.is_idle

    @property
    def parts(self) -> int:
        return parts_of(self.h)

    @property
    def rows(self) -> int:
        """Real receive dimensions."""
        return self.parts * self.h.shape[0]

    @property
    def dimensions(self) -> int:
        """Real transmit dimensions: the paper's N."""
        return self.parts * self.sites

    @property
    def sites(self) -> int:
        return self.h.shape[1]

    @property
    def shape(self) -> Shape:
        return Shape(self.rows, self.choices, self.parts, self.real_symbols, self.has_prior)

    @property
    def lanes(self) -> tuple[int, ...]:
        return self.y.shape[1:]

    @property
    def level_array(self) -> Inexact[Array, "levels #sites ..."]:
        """The levels, shaped to broadcast against `[levels, sites, *lanes]`."""
        return self.levels.table(self.y)

    @property
    def has_prior(self) -> bool:
        return bool(self.labels)

    @property
    def labels_by_bit(self) -> Int[np.ndarray, "levels bits"]:
        """The value that each level gives each bit. Bit b of site j stands at b·sites + j."""
        labels = np.array(self.labels, np.int32).T
        return np.hstack([labels >> bit & 1 for bit in range(int(labels.max()).bit_length())])

    @property
    def real_dtype(self) -> jnp.dtype:
        return self.variance.dtype

    @property
    def variance_floor(self) -> float:
        """A ridge this large keeps a singular channel's pivots clear of rounding."""
        return float(jnp.finfo(self.h.dtype).eps) / 16

    @property
    def snr(self) -> Float[Array, "*#lanes"]:
        """The paper's SNR, generalized: a quarter of the energy of the smallest typical error."""
        return self.levels.half_spacing**2 / self.variance

    @property
    def log_prior(self) -> Float[Array, "levels sites *#lanes"]:
        if self.penalty is None:
            return jnp.zeros(
                (len(self.levels), self.sites, *[1] * len(self.lanes)), self.real_dtype
            )
        if not self.shape.is_barred.any():
            return -self.penalty / (2 * self.variance[None, None])
        # An infinity that is divided would turn every derivative into NaN.
        is_barred = jnp.isinf(self.penalty)
        finite = jnp.where(is_barred, 0, self.penalty)
        return jnp.where(is_barred, -jnp.inf, -finite / (2 * self.variance[None, None]))
