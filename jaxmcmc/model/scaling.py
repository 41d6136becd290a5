"""Exact scaling by powers of two, so that no gain is too small or too large.

XLA's arithmetic reads a subnormal number as zero, so these functions look at the bits.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int


def exponent(x: Inexact[Array, "..."], axes: tuple[int, ...] = ()) -> Int[Array, "..."]:
    """The power of two of the largest part along `axes`, or 0 if all are zero.

    It is kept to where its inverse is a normal number.
    """
    info = jnp.finfo(x.dtype)
    parts = [x.real, x.imag] if jnp.iscomplexobj(x) else [x]
    peak = jnp.maximum(*(_magnitude(part) for part in (parts[0], parts[-1]))).max(axes)
    biased = (peak >> info.nmant).astype(jnp.int32)
    return jnp.where(peak == 0, 0, jnp.clip(biased + (info.minexp - 1), info.minexp, -info.minexp))


def scaled(x: Inexact[Array, "..."], power: Int[Array, "..."], then: Array | float = 1.0) -> Array:
    """x·2^power, and that times the real factor `then`. 2^power must be a normal number."""
    if jnp.iscomplexobj(x):
        return lax.complex(scaled(x.real, power, then), scaled(x.imag, power, then))
    info, magnitude, factor = jnp.finfo(x.dtype), _magnitude(x), two_to(power, x.dtype)
    is_subnormal = (magnitude > 0) & (magnitude < 1 << info.nmant)
    steps = jnp.where(_bits(x) < 0, -magnitude, magnitude).astype(x.dtype)
    step = two_to(jnp.maximum(power + (info.minexp - info.nmant), info.minexp - 1), x.dtype)
    return jnp.where(is_subnormal, steps * step, x * factor) * then


def two_to(power: Int[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    info = jnp.finfo(dtype)
    return ((power + (1 - info.minexp)).astype(f"int{info.bits}") << info.nmant).view(dtype)


def within_single_range(arrays: dict[str, Any]) -> dict[str, Any]:
    """The same problems in other units, for float64 inputs that float32 could not hold."""

    def normalized(name: str) -> tuple[np.ndarray, np.ndarray]:
        x = np.asarray(arrays[name])
        power = np.frexp(np.abs(x).max((-2, -1)).astype(float))[1].clip(-1000, 1000)
        return x * np.ldexp(1.0, -power)[..., None, None], power

    h, gain = normalized("h")
    changed = {"h": h}
    for name in arrays.keys() & {"y", "white_y"}:
        changed[name] = np.asarray(arrays[name]) * np.ldexp(1.0, -gain)[..., None]
    power = -2 * gain
    if "noise_cov" in arrays:
        changed["noise_cov"], strength = normalized("noise_cov")
        power = power + strength
    mantissa, own = np.frexp(np.asarray(arrays["noise_var"], float))
    changed["noise_var"] = np.ldexp(mantissa, np.clip(own + power, -120, 120))
    changed["unit"] = np.ldexp(1.0, gain)
    return arrays | {name: np.asarray(x) for name, x in changed.items()}


def _bits(x: Array) -> Array:
    return lax.stop_gradient(x).view(f"int{jnp.finfo(x.dtype).bits}")


def _magnitude(x: Array) -> Array:
    bits = _bits(x)
    return bits & jnp.iinfo(bits.dtype).max
