"""Symbol-by-symbol MAP decisions, which make the fewest symbol errors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..engine.lanes import at, materialized, take
from ..engine.loops import loop
from ..engine.selection import approx_argmax, approx_argmin


def symbolwise_map(
    streams: tuple[int, ...],
    listed: Int[Array, "sites k *lanes"],
    weights: Float[Array, "k *lanes"],
    unlisted: tuple[Float[Array, "*lanes"], Float[Array, "levels sites *lanes"]] | None = None,
) -> Int[Array, "sites *lanes"]:
    """For each stream, the symbol with the most weight in a list of level indices.

    A symbol's two parts are decided together, since the likeliest of each may belong to different
    vectors. `unlisted` is the weight of all other vectors, and their log-marginals.
    """
    stream = np.array(streams, np.int32)
    sites_of = [np.flatnonzero(stream == each) for each in range(max(streams) + 1)]
    first, last = np.array([sites[[0, -1]] for sites in sites_of], np.int32).T
    held, weights = listed, materialized(weights)
    if unlisted is not None:
        held = jnp.concatenate([listed, approx_argmin(unlisted[1])[:, None]], 1)
    held = materialized(held)
    symbols = materialized(held[first] << 16 | held[last])

    shares = jnp.zeros(symbols.shape, weights.dtype)
    if unlisted is not None:
        by_site = materialized(take(unlisted[1], held.swapaxes(0, 1))).swapaxes(0, 1)
        has_two = (first != last).reshape(-1, *[1] * weights.ndim)
        shares = unlisted[0][None, None] * jnp.exp(
            by_site[first] + jnp.where(has_two, by_site[last], 0)
        )

    def add(place: Array, shares: Array) -> Array:
        is_same = symbols == at(symbols, place, axis=1)[:, None]
        return shares + jnp.where(is_same, at(weights, place)[None, None], 0)

    shares = loop(len(weights), add, shares)
    winner = materialized(approx_argmax(shares.swapaxes(0, 1)))
    return jnp.take_along_axis(held, winner[stream][:, None], 1, mode="promise_in_bounds")[:, 0]
