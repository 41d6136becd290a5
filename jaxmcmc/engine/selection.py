"""Each lane's few least values, by a sorting network: the same comparisons in every lane."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .lanes import places, stored

# A key is a cost whose lowest bits make way for its index. This many costs leave it 11 bits.
_MOST_PACKED = 2**12
RESOLUTION = 2.0**-10  # costs that differ by less than this share may change places


def least(costs: Float[Array, "groups k *lanes"]) -> Int[Array, "k *lanes"]:
    """Where the k least costs are, as group·k + place, in no order. No cost may be negative."""
    groups, k, *lanes = costs.shape
    shape = [1 << (size - 1).bit_length() for size in (groups, k)]
    if shape[0] * shape[1] > _MOST_PACKED:
        flat = jnp.moveaxis(costs.reshape(groups * k, *lanes), 0, -1)
        return jnp.moveaxis(lax.top_k(-flat, k)[1], -1, 0)

    # Floats that are not negative sort as their bits do.
    spare = (groups * k - 1).bit_length()
    bits = lax.bitcast_convert_type(jnp.abs(costs).astype(jnp.float32), jnp.int32)
    keys = bits >> spare << spare | places(groups * k, costs.ndim - 1).reshape(
        groups, k, *[1] * len(lanes)
    )
    padding = [(0, shape[0] - groups), (0, shape[1] - k)] + [(0, 0)] * len(lanes)
    keys = jnp.pad(keys, padding, constant_values=np.iinfo(np.int32).max)

    keys = _compare(keys, _sorting_stages(shape[1]))
    while len(keys) > 1:
        # The lesser half of two sorted runs rises and then falls, so a few stages sort it.
        keys = jnp.minimum(keys[: len(keys) // 2], keys[len(keys) // 2 :, ::-1])
        if len(keys) > 1 or k < shape[1]:
            keys = _compare(keys, _halvings(shape[1]))
    return keys[0, :k] & (1 << spare) - 1


def _halvings(size: int) -> list[int]:
    return [size >> step for step in range(1, size.bit_length())]


def _sorting_stages(size: int) -> list[int]:
    """Batcher's bitonic sorter. In the stage with this mask, place i meets place i XOR mask."""
    runs = [2**step for step in range(1, size.bit_length())]
    return [mask for run in runs for mask in (run - 1, *_halvings(run // 2))]


def _compare(keys: Int[Array, "groups k *lanes"], masks: list[int]) -> Array:
    place = jnp.arange(keys.shape[1], dtype=jnp.uint32)

    def stage(keys: Array, mask: Array) -> tuple[Array, None]:
        partner = keys.at[:, place ^ mask].get(mode="promise_in_bounds")
        is_lower = lax.expand_dims(place < place ^ mask, [0, *range(2, keys.ndim)])
        return stored(jnp.where(is_lower == (keys < partner), keys, partner)), None

    # In pairs, two buffers take turns, and neither is copied.
    return lax.scan(stage, keys, jnp.array(masks, jnp.uint32), unroll=2)[0] if masks else keys
