"""What a caller may give as `constellation`, and bits to symbols."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from ..support.arrays import as_real, is_traced
from ..support.checks import one_of
from ..support.names import CONSTELLATIONS
from .constellation import Constellation
from .mixed import Mixed

MAX_LEVELS = 256

Modulation = Constellation | Mixed


def as_modulation(value: Any) -> Modulation:
    """From a name, a name for each stream, or an array of real levels."""
    if isinstance(value, Modulation):
        return value
    if isinstance(value, str):
        return _named(value)
    if is_traced(value):
        raise ValueError("constellation must be known when compiling: pass a list or NumPy array")
    is_list = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim)
    if is_list and any(isinstance(item, str) for item in value):
        return Mixed(tuple(map(_named, value)))
    given = np.asarray(as_real("constellation", value), float)
    distinct = np.unique(given)
    is_valid = given.shape == distinct.shape and np.isfinite(given).all()
    if not (is_valid and 2 <= given.size <= MAX_LEVELS):
        raise ValueError(
            f"constellation must be a name, a name for each stream, or a 1-D array of 2 to "
            f"{MAX_LEVELS} distinct, finite levels; got {np.array2string(given, threshold=8)}"
        )
    return Constellation(tuple(distinct.tolist()))


def own_places(points: Modulation, tx: int) -> Bool[np.ndarray, "tx bits"]:
    """Which places hold a stream's own bits. The rest only fill up to the widest stream's."""
    return np.arange(points.bits_per_symbol) < points.widths(tx)[:, None]


def modulate(bits: Any, constellation: Any = "bpsk") -> Inexact[Array, "*batch tx"]:
    """The symbols for `bits[..., tx, bits per symbol]`: the inverse of `Detection.bits`.

    A label that no level has gives NaN; that needs a level count that is no power of two.

    >>> modulate([[0], [1]], "bpsk").tolist()
    [1.0, -1.0]
    """
    points, given = as_modulation(constellation), as_real("bits", bits)
    if given.ndim < 2 or given.shape[-1] != points.bits_per_symbol:
        raise ValueError(
            f"bits must have shape [..., tx, {points.bits_per_symbol}]; got {given.shape}"
        )
    is_spare = ~own_places(points, given.shape[-2])
    if not is_traced(given):
        if not np.isin(given, (0, 1)).all():
            raise ValueError("bits must hold only 0 and 1")
        if np.asarray(given)[..., is_spare].any():
            raise ValueError("bits must be 0 in the places after a stream's own bits")
    mismatch = points.surprisal(jnp.moveaxis(2 * jnp.asarray(given, float) - 1, (-2, -1), (0, 1)))
    mismatch = jnp.moveaxis(mismatch, (0, 1), (-2, -1))
    holes = jnp.where(mismatch.min(-2) == 0, 0, jnp.nan).astype(mismatch.dtype)
    return points.symbols(mismatch.argmin(-2), mismatch.dtype) + points.from_sites(holes)


def _named(name: Any) -> Constellation:
    name = one_of("constellation", name, CONSTELLATIONS)
    bits, is_complex = CONSTELLATIONS[name]
    odd = np.arange(1 - 2**bits, 2**bits, 2)
    levels = odd / np.sqrt((1 + is_complex) * np.mean(odd**2))
    return Constellation(tuple(levels.tolist()), is_complex, name)
