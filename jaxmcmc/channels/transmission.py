"""Random problems on an ensemble of channels, with the noise that its power and an SNR ask for."""

import dataclasses
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Key

from ..engine.draws import gaussian_noise, normal, uniform_indices
from ..engine.programs import program
from ..engine.sums import batched_matvec
from ..engine.tracing import Trace
from ..model.inputs import check_dimensions
from ..model.modulation import Modulation, as_modulation, stream_count
from ..support.arrays import (
    all_alike,
    as_key,
    as_numbers,
    as_real,
    float64,
    has_float64,
    is_traced,
    precise,
)
from ..support.checks import whole_number
from ..support.complex_numbers import abs_squared
from .ensembles import Channel, Gaussian, Kronecker, Measured, Rician, one_draw, sample_trace

# By a living channel's identity and the precision: an estimate, and the trace that it is for.
_grams: dict[tuple[int, bool], tuple[Trace, np.ndarray]] = {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Transmission:
    """Random problems from `transmit`, and what was sent.

    Attributes:
        y: Received vectors, `[count, rx]`.
        h: Channels, `[count, rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar.
        symbols: The sent symbols, `[count, tx]`.
        bits: Their labels, `[count, tx, bits per symbol]`.
    """

    y: Inexact[Array, "count rx"]
    h: Inexact[Array, "count rx tx"]
    noise_var: Float[Array, ""]
    symbols: Inexact[Array, "count tx"]
    bits: Int[Array, "count tx bits"]


def transmit(
    channel: Channel, snr_db: Any, count: int, constellation: Any = "bpsk", key: Any = 0
) -> Transmission:
    """Send uniformly random vectors, each over its own channel, and add Gaussian noise.

    Args:
        channel: An ensemble, such as `Gaussian(4, 4)`.
        snr_db: E‖hx‖²/E‖n‖² in dB, one number.
        count: The number of vectors.
        constellation: As for `jm.detect`.
        key: A JAX key or an integer seed.

    Returns:
        A `Transmission`. Its `y[count, rx]`, `h[count, rx, tx]` and `noise_var` are the arguments
        of `detect`, and its `symbols` and `bits` are the truth.

    Examples:
        >>> from jaxmcmc.channels import Gaussian
        >>> transmit(Gaussian(rx=4, tx=2), snr_db=10, count=3).y.shape
        (3, 4)
    """
    points = as_modulation(constellation)
    channel_shape(channel, points)
    snr_db = as_real("snr_db", snr_db)
    if snr_db.ndim:
        raise ValueError(f"snr_db must be one number; got shape {snr_db.shape}")
    count, key = whole_number("count", count), as_key(key)
    return _transmit(calibrated(channel), snr_db, count, points, key)


@program
@precise
def _transmit(
    channel: Channel, snr_db: Any, count: int, points: Modulation, key: Array
) -> Transmission:
    channel_key, symbol_key, noise_key = jax.random.split(key, 3)
    h = channel.sample(channel_key, count)
    (rx, tx), real = h.shape[1:], h.real.dtype
    shape = points.shape(rx, tx)
    indices = uniform_indices(symbol_key, count, shape.lowest, shape.choices)
    symbols = points.symbols(indices, real)
    y, noise_var = received_over(channel, h, symbols, snr_db, points, noise_key)
    return Transmission(y, h, noise_var, symbols, points.bits(indices))


def received_over(
    channel: Channel,
    h: Inexact[Array, "count rx tx"],
    symbols: Inexact[Array, "count tx"],
    snr_db: Array,
    points: Modulation,
    key: Key[Array, ""],
) -> tuple[Inexact[Array, "count rx"], Float[Array, ""]]:
    """y and its noise variance, for channels h from this ensemble."""
    signal, real = batched_matvec(*all_alike(h, symbols)), h.real.dtype
    power = signal_power(channel, points, h.shape[2])
    noise_var = (power * 10 ** (-snr_db.astype(real) / 10)).astype(real)
    noise = gaussian_noise(key, signal.shape, jnp.iscomplexobj(signal)).astype(signal.dtype)
    return signal + jnp.sqrt(noise_var).astype(signal.dtype) * noise, noise_var


def with_estimated_channel(
    sent: Transmission, variance: float, points: Modulation, key: Key[Array, ""]
) -> Transmission:
    """What a receiver knows if its estimate is h + e: the error e @ x counts as noise."""
    error = normal(key, sent.h.shape, jnp.iscomplexobj(sent.h)).astype(sent.h.dtype)
    h, added = sent.h + variance**0.5 * error, variance * sent.h.shape[-1] * points.energy
    return dataclasses.replace(
        sent, h=h, noise_var=sent.noise_var + jnp.asarray(added, sent.noise_var.dtype)
    )


def resolve(channel: Any, rx: int | None, tx: int | None, points: Modulation) -> Channel:
    """The ensemble that a run's options name: by default Gaussian, complex if the symbols are."""
    if channel is None:
        return Gaussian(*default_size(rx, tx, points), points.is_complex)
    channel = channel if isinstance(channel, Channel) else Measured(channel)
    shape = channel_shape(channel, points)
    for name, asked, actual in zip(("rx", "tx"), (rx, tx), shape, strict=False):
        if asked not in (None, actual):
            raise ValueError(f"{name} is {asked}, but the channels have {name} = {actual}")
    return channel


def default_size(rx: int | None, tx: int | None, points: Modulation) -> tuple[int, int]:
    tx = next((size for size in (tx, stream_count(points), rx) if size is not None), 10)
    return tx if rx is None else rx, tx


def channel_shape(channel: Channel, points: Modulation) -> tuple[int, int, bool]:
    """rx, tx, and whether the noise is complex."""
    if not isinstance(channel, Channel):
        raise ValueError(f"channel must be a jm.channels.Channel; got {channel!r:.60}")
    rx, tx = (h := one_draw(channel)).shape
    check_dimensions(rx, tx, points)
    return rx, tx, points.is_complex or np.issubdtype(h.dtype, np.complexfloating)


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
    """A built-in ensemble as it is, and any other as `Calibrated`."""
    if type(channel) in (Gaussian, Kronecker, Rician, Measured, Calibrated):
        return channel
    trace, key = sample_trace(channel), (id(channel), has_float64())
    if key in _grams and _grams[key][0] == trace:
        return Calibrated(channel, _grams[key][1], trace)
    # A subclass may hold a traced value, or its code may close over one.
    if is_traced(jax.make_jaxpr(lambda: _own_gram(channel))().consts):
        return Calibrated(channel, _own_gram(channel), trace)
    gram = _computed_now(channel)
    if not (np.isfinite(gram).all() and np.trace(gram).real > 0):
        raise ValueError(
            f"{type(channel).__name__}'s channels must have a finite mean energy above zero, to be "
            f"given an SNR; got {np.trace(gram).real / len(gram):g}"
        )
    if not has_closed_form(channel):
        _grams[key] = trace, gram
        weakref.finalize(channel, _grams.pop, key, None)
    return Calibrated(channel, gram, trace)


def has_closed_form(channel: Channel) -> bool:
    """A `mean_gram` that is inherited does not hold for a `sample` that is not."""
    owner = next(c for c in type(channel).__mro__ if {"sample", "mean_gram"} & vars(c).keys())
    return "mean_gram" in vars(owner)


def signal_power(channel: Channel, points: Modulation, tx: int) -> Float[Array, ""] | float:
    """E‖hx‖² / rx. Unequal energies weigh the columns, and means add up across them."""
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
