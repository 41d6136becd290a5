"""The chain's random numbers: a keyed hash of a counter.

On a CPU, `jax.random` would cost as much as the chain itself. Each chain has a 64-bit seed that
comes from the JAX key, and its numbers depend on that seed and the update's index alone, so every
layout and every form walks the same path.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Key, UInt32

MAX_UPDATES = 2**31 - 1  # per chain, well short of where the counter repeats
# Independent uses of one counter value.
LEVEL, SITE, START, SWAP, CHAIN = range(5)


def problem_seeds(key: Key[Array, ""], positions: Int[Array, " batch"]) -> UInt32[Array, "batch 2"]:
    """A problem's seed depends on its position alone, however the batch is cut up."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, positions)
    return jax.random.key_data(keys)[:, -2:]


def chain_seeds(seeds: UInt32[Array, "batch 2"], chains: int) -> UInt32[Array, "batch 2 chains"]:
    """A chain's seed does not depend on how many others run."""
    return words(seeds.T, CHAIN, 0, 2 * chains).reshape(chains, 2, -1).T


def words(
    seed: UInt32[Array, "2 *lanes"], stream: int, first: Array | int, count: int
) -> UInt32[Array, "count *lanes"]:
    shape = (count, *seed.shape[1:])
    counter = lax.broadcasted_iota(jnp.uint32, shape, 0) + jnp.asarray(first, jnp.uint32)
    salt = np.uint32(stream * 0x9E3779B9 % 2**32)
    return _mix(_mix(counter + seed[:1]) ^ (seed[1:] + salt))


def uniform(bits: UInt32[Array, "*shape"], dtype: DTypeLike) -> Float[Array, "*shape"]:
    """Strictly between 0 and 1, on a grid that float32 holds exactly."""
    return ((bits >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def logistic(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln(u/(1 − u)), to 1e-6. It takes half of `jnp.log`'s time, having no special cases."""
    both = [
        lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32) for x in (uniform, 1 - uniform)
    ]
    octaves = ((both[0] >> 23) - (both[1] >> 23)).astype(jnp.float32)
    a, b = (lax.bitcast_convert_type(x & 0x7FFFFF | 0x3F800000, jnp.float32) for x in both)
    # For mantissas a and b, ln(a/b) = 2·artanh(z) with |z| < 1/3.
    z = (a - b) / (a + b)
    series = jnp.full_like(z, 2 / 11)
    for power in (9, 7, 5, 3, 1):
        series = series * (z * z) + 2 / power
    return (octaves * math.log(2) + z * series).astype(uniform.dtype)


def below(bits: UInt32[Array, "*shape"], bound: int) -> Int[Array, "*shape"]:
    return lax.rem(bits, np.uint32(bound)).astype(jnp.int32)


def _mix(x: Array) -> Array:
    """A bijection in which each input bit flips each output bit half the time.

    The multipliers are the "lowbias32" pair found by Chris Wellons's hash prospector.
    """
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)
