"""`jax.random`'s numbers, several times as fast on a CPU, and Gaussian noise with right tails.

There JAX runs Threefry's rounds as a loop, which goes through memory at each one. Written out,
they stay in registers. The cipher is Threefry-2×32 with 20 rounds, by Salmon et al. (2011).

JAX's own float32 normals come from 23 random bits and end at 5.4σ, so an error rate below 1e-7
would count as zero.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Inexact, Int, Key, UInt32

from ..support.arrays import has_float64
from .lanes import materialized

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def random_words(key: Key[Array, ""], count: int) -> UInt32[Array, " count"]:
    """`jax.random.bits(key, (count,), uint32)`."""
    if not _is_written_out(key, count):
        return jax.random.bits(key, (count,), jnp.uint32)
    first, second = jax.random.key_data(key)
    schedule = first, second, first ^ second ^ _PARITY
    a, b = first, lax.iota(jnp.uint32, count) + second
    for step in range(1, 6):
        for turn in _ROTATIONS[(step - 1) % 2]:
            a = a + b
            b = (b << turn | b >> 32 - turn) ^ a
        a, b = a + schedule[step % 3], b + (schedule[(step + 1) % 3] + np.uint32(step))
    return a ^ b


def normal(key: Key[Array, ""], shape: tuple[int, ...], is_complex: bool) -> Inexact[Array, "..."]:
    """`jax.random.normal`. A flat draw vectorizes on a CPU, and compiles faster for a TPU."""
    count = math.prod(shape)
    if has_float64():
        return jax.random.normal(key, (count,), complex if is_complex else float).reshape(shape)
    if is_complex:
        parts = (normal(part, shape, False) * math.sqrt(0.5) for part in jax.random.split(key))
        return lax.complex(*parts)
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    fraction = (random_words(key, count) >> 9).astype(jnp.int32).astype(jnp.float32) * 2.0**-23
    return materialized(math.sqrt(2) * lax.erf_inv(2 * fraction + lowest)).reshape(shape)


def uniform_indices(
    key: Key[Array, ""], count: int, lowest: Int[np.ndarray, " sites"], choices: tuple[int, ...]
) -> Int[Array, "count sites"]:
    """`jax.random.randint`: each site takes one of its `choices`, counted from its `lowest`."""
    spans, shape = np.array([choices], np.int32), (count, len(choices))
    if has_float64() or np.any(spans & spans - 1):
        return jax.random.randint(key, shape, lowest[None], lowest[None] + spans)
    words = materialized(random_words(jax.random.split(key)[1], math.prod(shape))).reshape(shape)
    return lowest[None] + (words.astype(jnp.int32) & spans - 1)


def gaussian_noise(
    key: Key[Array, ""], shape: tuple[int, ...], is_complex: bool
) -> Inexact[Array, "*shape"]:
    """E|n|² = 1."""
    if is_complex:
        parts = (gaussian_noise(part, shape, False) for part in jax.random.split(key))
        return jax.lax.complex(*parts) * math.sqrt(0.5)
    # The high word is that of `jax.random.normal`, so the two agree wherever that one is right.
    keys = key, jax.random.fold_in(key, 2**30)
    high, low = (random_words(k, math.prod(shape)) for k in keys)
    return materialized(normal_quantile(high, low)).reshape(shape)


def normal_quantile(high: UInt32[Array, " n"], low: UInt32[Array, " n"]) -> Float[Array, " n"]:
    """Φ⁻¹ of the fraction with these 64 bits.

    Floats are dense near 0 and not near 1, so the upper half is mirrored while it is integer.
    """
    is_upper = high >> 31 == 1
    high, low = (jnp.where(is_upper, ~word, word).astype(float) for word in (high, low))
    depth = ndtri((high + (low + 0.5) * 2.0**-32) * 2.0**-32)
    return jnp.where(is_upper, -depth, depth)


def _is_written_out(key: Key[Array, ""], count: int) -> bool:
    is_usual = jax.random.key_impl(key) == "threefry2x32"
    return is_usual and jax.config.values.get("jax_threefry_partitionable", True) and count < 2**32
