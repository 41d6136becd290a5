"""Symbols and bits.

Every constellation is one set of real levels, used once (PAM) or twice (square QAM) per symbol.
Detectors see only *sites*: the real parts of all streams, then the imaginary parts if any.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int

from .arrays import as_real, is_traced
from .checks import one_of
from .names import CONSTELLATIONS

MAX_LEVELS = 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constellation:
    levels: tuple[float, ...]  # ascending
    is_complex: bool = False
    name: str | None = None

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def bits_per_site(self) -> int:
        return (len(self.levels) - 1).bit_length()

    @property
    def bits_per_symbol(self) -> int:
        return self.parts * self.bits_per_site

    @property
    def energy(self) -> float:
        return self.parts * float(np.mean(np.square(self.levels)))

    @functools.cached_property
    def labels(self) -> Int[np.ndarray, "levels bits"]:
        """The Gray labels of 3GPP TS 38.211, given out from the highest level down."""
        width = self.bits_per_site
        rank = np.arange(len(self.levels))[::-1]
        # The standard's code is the reflected Gray code with all but the sign bit inverted.
        code = rank ^ (rank >> 1) ^ (2 ** (width - 1) - 1)
        return (code[:, None] >> np.arange(width)[::-1] & 1).astype(np.int32)

    def symbols(
        self, indices: Int[Array, "*batch sites"], dtype: DTypeLike
    ) -> Inexact[Array, "*batch tx"]:
        return self.from_sites(jnp.asarray(self.levels, dtype)[indices])

    def from_sites(self, values: Float[Array, "*batch sites"]) -> Inexact[Array, "*batch tx"]:
        return jax.lax.complex(*jnp.split(values, 2, -1)) if self.is_complex else values

    def to_sites(self, symbols: Inexact[Array, "*batch tx"]) -> Float[Array, "*batch sites"]:
        parts = [symbols.real, symbols.imag]
        return jnp.concatenate(parts[: self.parts], -1)

    def bits(self, indices: Int[Array, "*batch sites"]) -> Int[Array, "*batch tx bits"]:
        return self._by_symbol(jnp.asarray(self.labels)[indices])

    def llr(self, logits: Float[Array, "*batch sites levels"]) -> Float[Array, "*batch tx bits"]:
        """ln P(1)/P(0) from each site's unnormalized log-probabilities."""
        ones = jnp.broadcast_to(self.labels == 1, (*logits.shape, self.bits_per_site))
        spread = jnp.broadcast_to(logits[..., None], ones.shape)
        one, zero = (jax.nn.logsumexp(spread, -2, where=mask) for mask in (ones, ~ones))
        return self._by_symbol(one - zero)

    def surprisal(self, llr: Float[Array, "*batch tx bits"]) -> Float[Array, "*batch sites levels"]:
        """−ln P(level) under independent bits, less its minimum over all labels."""
        by_site = jnp.concatenate([llr[..., p :: self.parts] for p in range(self.parts)], -2)
        ones = self.labels.T.astype(llr.dtype)
        return jax.nn.relu(-by_site) @ ones + jax.nn.relu(by_site) @ (1 - ones)

    def _by_symbol(self, by_site: Array) -> Array:
        """Interleave: even bits belong to the real part and odd bits to the imaginary part."""
        stacked = jnp.stack(jnp.split(by_site, self.parts, -2), -1)
        return stacked.reshape(*stacked.shape[:-2], self.bits_per_symbol)


def as_constellation(value: Any) -> Constellation:
    """A constellation from its name or from an array of real levels."""
    if isinstance(value, Constellation):
        return value
    if isinstance(value, str):
        name = one_of("constellation", value, CONSTELLATIONS)
        bits, is_complex = CONSTELLATIONS[name]
        odd = np.arange(1 - 2**bits, 2**bits, 2)
        levels = odd / np.sqrt((1 + is_complex) * np.mean(odd**2))
        return Constellation(tuple(levels.tolist()), is_complex, name)
    if is_traced(value):
        raise ValueError("constellation must be known when compiling: pass a list or NumPy array")
    given = np.asarray(as_real("constellation", value), float)
    distinct = np.unique(given)
    is_valid = given.shape == distinct.shape and np.isfinite(given).all()
    if not (is_valid and 2 <= given.size <= MAX_LEVELS):
        raise ValueError(
            f"constellation must be a name or a 1-D array of 2 to {MAX_LEVELS} distinct, finite "
            f"levels; got {np.array2string(given, threshold=8)}"
        )
    return Constellation(tuple(distinct.tolist()))


def nearest(levels: tuple[float, ...], values: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The index of the level nearest to each value."""
    midpoints = np.convolve(levels, [0.5, 0.5], "valid").astype(values.dtype)
    if len(midpoints) >= 32:
        return jnp.searchsorted(midpoints, values).astype(jnp.int32)
    return functools.reduce(jnp.add, ((values > x).astype(jnp.int32) for x in midpoints))


def modulate(bits: Any, constellation: Any = "bpsk") -> Inexact[Array, "*batch tx"]:
    """The symbols for `bits[..., tx, bits per symbol]`: the inverse of `Detection.bits`.

    A label that no level has gives NaN; that needs a level count that is no power of two.

    >>> modulate([[0], [1]], "bpsk").tolist()
    [1.0, -1.0]
    """
    points, given = as_constellation(constellation), as_real("bits", bits)
    if given.ndim < 2 or given.shape[-1] != points.bits_per_symbol:
        raise ValueError(
            f"bits must have shape [..., tx, {points.bits_per_symbol}]; got {given.shape}"
        )
    if not is_traced(given) and not np.isin(given, (0, 1)).all():
        raise ValueError("bits must hold only 0 and 1")
    mismatch = points.surprisal(2 * jnp.asarray(given, float) - 1)
    symbols = jnp.asarray(points.levels)[mismatch.argmin(-1)]
    return points.from_sites(jnp.where(mismatch.min(-1) == 0, symbols, jnp.nan))
