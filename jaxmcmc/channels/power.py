"""The received power E‖hx‖², against which an SNR sets the noise."""

import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Key

from ..engine.retracing import Trace
from ..model.modulation import Modulation
from ..support.arrays import all_alike, as_numbers, float64, has_float64, is_traced
from ..support.complex_numbers import abs_squared
from .base import Channel, one_draw, sample_trace
from .ensembles import Gaussian, Kronecker, Measured, Rician

# By a living channel's identity and the precision: an estimate, and the trace that it is for.
_grams: dict[tuple[int, bool], tuple[Trace, np.ndarray]] = {}


class Calibrated(Channel):
    """A caller's own ensemble with its `mean_gram`, which may be too slow to find at each draw."""

    own: Channel
    gram: Inexact[np.ndarray | Array, "tx tx"]
    trace: Trace = eqx.field(static=True)  # so that no program is reused for other code

    def sample(self, key: Key[Array, ""], count: int) -> Inexact[Array, "count rx tx"]:
        return self.own.sample(key, count)

    def mean_gram(self) -> Inexact[Array, "tx tx"]:
        return jnp.asarray(self.gram)


def calibrated(channel: Channel) -> Channel:
    if type(channel) in (Gaussian, Kronecker, Rician, Measured, Calibrated):
        return channel
    trace, key = sample_trace(channel), (id(channel), has_float64())
    if key in _grams and _grams[key][0] == trace:
        return Calibrated(channel, _grams[key][1], trace)
    # A subclass may hold a traced value, or its code may close over one.
    if is_traced(jax.make_jaxpr(lambda: _own_gram(channel))().consts):
        return Calibrated(channel, _own_gram(channel), trace)
    gram = _checked(channel, _computed_now(channel))
    if not has_closed_form(channel):
        _grams[key] = trace, gram
        weakref.finalize(channel, _grams.pop, key, None)
    return Calibrated(channel, gram, trace)


def has_closed_form(channel: Channel) -> bool:
    """A `mean_gram` that is inherited does not hold for a `sample` that is not."""
    owner = next(c for c in type(channel).__mro__ if {"sample", "mean_gram"} & vars(c).keys())
    return "mean_gram" in vars(owner)


def signal_power(channel: Channel, points: Modulation, tx: int) -> Float[Array, ""] | float:
    """For each antenna. Unequal energies weigh the columns, and means add up across them."""
    means, energies = points.stream_moments(tx)
    if not (is_traced(points) or isinstance(channel, Calibrated)):
        is_centred = np.abs(means).max() < 1e-12 * energies[0] ** 0.5
        if is_centred and np.ptp(energies) == 0:
            return tx * float(energies[0])
    gram, means = all_alike(channel.mean_gram(), jnp.asarray(means))
    spread = gram.diagonal().real @ (energies - abs_squared(means))
    return spread + (means.conj() @ gram @ means).real


def _own_gram(channel: Channel) -> Inexact[Any, "tx tx"]:
    given = channel.mean_gram() if has_closed_form(channel) else Channel.mean_gram(channel)
    gram, tx = as_numbers("mean_gram()", given), one_draw(channel).shape[1]
    if gram.shape != (tx, tx):
        raise ValueError(f"mean_gram() must have the shape ({tx}, {tx}); got {gram.shape}")
    return gram


def _computed_now(channel: Channel) -> np.ndarray:
    """A new thread is outside the caller's `jit`. JAX 0.7 cannot fold a `scan` inside one."""

    def compute(is_double: bool) -> np.ndarray:
        with float64(is_double):
            return np.asarray(_own_gram(channel))

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(compute, has_float64()).result()


def _checked(channel: Channel, gram: np.ndarray) -> np.ndarray:
    if not (np.isfinite(gram).all() and np.trace(gram).real > 0):
        raise ValueError(
            f"{type(channel).__name__}'s channels must have a finite mean energy above zero, to be "
            f"given an SNR; got {np.trace(gram).real / len(gram):g}"
        )
    return gram
