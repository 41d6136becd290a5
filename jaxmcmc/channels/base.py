"""What an ensemble of channels is."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Key

from ..engine.loops import scan
from ..engine.programs import for_own_code, program
from ..engine.retracing import Trace, trace_of
from ..support.arrays import precise
from ..support.complex_numbers import abs_squared

_MOST_ENTRIES, _MOST_DRAWS = 2**24, 2**18  # of an estimate of `mean_gram`
_LEAST_BLOCKS, _LARGEST_BLOCK = 16, 2**10
_STANDARD_ERRORS = 5


class Channel(eqx.Module):
    """The base class of ensembles. For one of your own, subclass it and define `sample`."""

    @abc.abstractmethod
    def sample(self, key: Key[Array, ""], count: int) -> Inexact[Array, "count rx tx"]:
        """Draw independent channels.

        Args:
            key: A JAX key.
            count: How many to draw.

        Returns:
            Real or complex matrices, `[count, rx, tx]`.
        """

    def mean_gram(self) -> Inexact[Array, "tx tx"]:
        """The mean Gram matrix, from which the noise at a given SNR follows.

        This default estimates it from a fixed set of draws. If they agree with a mean energy of one
        for h's entries, it takes that as exact. Override it if you know the closed form.

        Returns:
            E[hᴴh] / rx, `[tx, tx]`.
        """
        with for_own_code(sample_trace(self)):
            return _estimated_gram(self)


def sample_trace(channel: Channel) -> Trace:
    """Of its `sample`, as that is now."""
    return trace_of(lambda own: own.sample(jax.random.key(0), 2), channel)


def one_draw(channel: Channel) -> jax.ShapeDtypeStruct:
    """The shape `[rx, tx]` and the type of its channels."""
    h = eqx.filter_eval_shape(lambda c: c.sample(jax.random.key(0), 1), channel)
    return jax.ShapeDtypeStruct(h.shape[1:], h.dtype)


@program
@precise
def _estimated_gram(channel: Channel) -> Inexact[Array, "tx tx"]:
    example = one_draw(channel)
    draws = max(min(_MOST_ENTRIES // example.size, _MOST_DRAWS), _LEAST_BLOCKS)
    count = min(draws // _LEAST_BLOCKS, _LARGEST_BLOCK)
    keys = jax.random.split(jax.random.key(0), draws // count)

    def add_block(gram: Array, key: Array) -> tuple[Array, Array]:
        h = channel.sample(key, count)
        h = h.astype(jnp.result_type(h, np.float32))
        rows = h.reshape(-1, h.shape[2])
        return gram + rows.conj().T @ rows / (len(rows) * len(keys)), abs_squared(h).mean((1, 2))

    zero = jnp.zeros((example.shape[1],) * 2, jnp.result_type(example.dtype, np.float32))
    gram, energies = scan(add_block, zero, keys)
    error = energies.std(ddof=1) / energies.size**0.5
    is_normalized = jnp.abs(energies.mean() - 1) <= _STANDARD_ERRORS * error
    return gram / jnp.where(is_normalized, gram.diagonal().real.mean(), 1).astype(gram.dtype)
