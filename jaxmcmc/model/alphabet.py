"""The values that a site may take, behind one interface, and a problem's size in sites and levels.

`Levels` are real and known when compiling, which makes PAM and square QAM fast. `Points` are data,
so they may be complex, differ between sites, and have a gradient. Either kind's entries are called
levels. Arrays have the sites on their first axis and the lanes on their last.
"""

import dataclasses
import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int

from ..support.complex_numbers import abs_squared

_FEW_LEVELS = 16  # up to here, comparing with each level beats looking one up


@dataclasses.dataclass(frozen=True)
class Shape:
    """How large a problem is, known before any array exists."""

    rows: int  # real receive dimensions
    choices: tuple[int, ...]  # by site: how many levels it may take. They are the central ones.
    parts: int = 1  # real dimensions of a site
    real_symbols: tuple[int, ...] = ()  # the sites that are a whole real symbol in complex noise
    has_prior: bool = False

    @property
    def sites(self) -> int:
        return len(self.choices)

    @property
    def dimensions(self) -> int:
        """Real transmit dimensions: the paper's N."""
        return self.parts * self.sites

    @property
    def levels(self) -> int:
        return max(self.choices)

    @property
    def vectors(self) -> int:
        return math.prod(self.choices)

    @property
    def lowest(self) -> Int[np.ndarray, " sites"]:
        """The index of each site's lowest level."""
        return (self.levels - np.array(self.choices, np.int32)) // 2

    @property
    def is_barred(self) -> np.ndarray:
        """`[levels, sites]`: whether the site may not take the level."""
        level = np.arange(self.levels)[:, None]
        return np.minimum(level, level[::-1]) < self.lowest


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Levels:
    values: tuple[float, ...]  # ascending

    def __len__(self) -> int:
        return len(self.values)

    @property
    def half_spacing(self) -> float:
        return float(np.diff(self.values).min() / 2)

    @property
    def is_binary(self) -> bool:
        """Whether there are two, so that a chain's update is a flip or none."""
        return len(self) == 2

    @property
    def is_evenly_spaced(self) -> bool:
        return bool(np.allclose(np.diff(self.values), 2 * self.half_spacing, rtol=1e-13, atol=0))

    @property
    def has_zero_mean(self) -> bool:
        return not math.fsum(self.values)

    @property
    def greatest_magnitude(self) -> float:
        return max(map(abs, self.values))

    def at(self, indices: Int[Array, "*shape"], dtype: DTypeLike) -> Float[Array, "*shape"]:
        if len(self) > _FEW_LEVELS:
            return jnp.asarray(self.values, dtype)[indices]
        values = jnp.full(indices.shape, self.values[0], dtype)
        for index, level in enumerate(self.values[1:], 1):
            values = jnp.where(indices == index, level, values)
        return values

    def nearest(self, x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
        """The index of the level nearest to each value."""
        midpoints = np.convolve(self.values, [0.5, 0.5], "valid").astype(x.dtype)
        if len(self) > _FEW_LEVELS:
            return jnp.searchsorted(midpoints, x, method="scan_unrolled").astype(jnp.int32)
        return functools.reduce(jnp.add, ((x > middle).astype(jnp.int32) for middle in midpoints))

    def table(self, like: Float[Array, "sites *lanes"]) -> Float[Array, "levels 1 ..."]:
        """All of them, on a new first axis."""
        return jnp.asarray(self.values, like.dtype).reshape(-1, *[1] * like.ndim)

    def of_sites(self, sites: slice) -> "Levels":
        return self


class Points(eqx.Module):
    """Each site's own points, or one set for all. The lane axes have size one.

    A site with fewer points than others repeats them, and may take the central ones alone.
    """

    values: Inexact[Array, "levels #sites *#lanes"]
    half_spacing: Float[Array, "*#lanes"]  # half the least distance between a site's points
    choices: tuple[int, ...] = eqx.field(static=True)  # for each column of `values`
    has_zero_mean: ClassVar[bool] = False  # as far as is known when compiling
    is_binary: ClassVar[bool] = False  # likewise

    def __len__(self) -> int:
        return len(self.values)

    @property
    def greatest_magnitude(self) -> Float[Array, "*#lanes"]:
        return jnp.sqrt(abs_squared(self.values).max((0, 1)))

    def at(self, indices: Int[Array, "sites *rest"], dtype: DTypeLike) -> Inexact[Array, "..."]:
        table = self.table(indices)
        parts = [table.real, table.imag] if jnp.iscomplexobj(table) else [table]
        found = [_looked_up(part, indices) for part in parts]
        return (lax.complex(*found) if len(found) == 2 else found[0]).astype(dtype)

    def nearest(self, x: Inexact[Array, "sites *rest"]) -> Int[Array, "sites *rest"]:
        table, x = lax.stop_gradient((self.table(x), x))
        is_barred = Shape(0, self.choices).is_barred[..., *[None] * (x.ndim - 1)]
        table = jnp.where(is_barred, jnp.inf, table) if is_barred.any() else table
        if len(self) > _FEW_LEVELS:
            return lax.argmin(abs_squared(table - x[None]), 0, jnp.int32)
        least = jnp.full(x.shape, jnp.inf, self.half_spacing.dtype)
        found = jnp.full(x.shape, len(self) // 2, jnp.int32)
        for index, point in enumerate(table):
            distance = abs_squared(point - x)
            found, least = jnp.where(distance < least, index, found), jnp.minimum(distance, least)
        return found

    def table(self, like: Array) -> Inexact[Array, "levels #sites ..."]:
        """`like` is `[sites, ..., *lanes]`."""
        return lax.expand_dims(self.values, range(2, 2 + like.ndim + 1 - self.values.ndim))

    def of_sites(self, sites: slice) -> "Points":
        if len(self.choices) == 1:
            return self
        return Points(self.values[:, sites], self.half_spacing, self.choices[sites])


Alphabet = Levels | Points


def _looked_up(table: Float[Array, "levels #sites *#rest"], indices: Array) -> Array:
    if len(table) > _FEW_LEVELS:
        return jnp.take_along_axis(table, indices[None], 0, mode="clip")[0]
    rows = list(jnp.broadcast_to(table, (len(table), *indices.shape)))
    for bit in range(len(rows).bit_length() - 1):
        is_set = indices & 1 << bit != 0
        rows = [jnp.where(is_set, b, a) for a, b in zip(rows[::2], rows[1::2], strict=True)]
    return rows[0]
