"""Random problems on an ensemble of channels."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Key

from ..engine.draws import normal, uniform_indices
from ..engine.noise import gaussian_noise
from ..engine.programs import program
from ..engine.sums import batched_matvec
from ..model.inputs import check_dimensions
from ..model.modulation import Modulation, as_modulation
from ..support.arrays import all_alike, as_key, as_real, precise
from ..support.checks import whole_number
from .base import Channel, one_draw
from .power import calibrated, signal_power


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


def with_estimated_channel(
    sent: Transmission, variance: float, points: Modulation, key: Key[Array, ""]
) -> Transmission:
    """What a receiver knows if its estimate is h + e: the error e @ x counts as noise."""
    error = normal(key, sent.h.shape, jnp.iscomplexobj(sent.h)).astype(sent.h.dtype)
    h, added = sent.h + variance**0.5 * error, variance * sent.h.shape[-1] * points.energy
    return dataclasses.replace(
        sent, h=h, noise_var=sent.noise_var + jnp.asarray(added, sent.noise_var.dtype)
    )


def channel_shape(channel: Channel, points: Modulation) -> tuple[int, int, bool]:
    """rx, tx, and whether the noise is complex."""
    if not isinstance(channel, Channel):
        raise ValueError(f"channel must be a jm.channels.Channel; got {channel!r:.60}")
    rx, tx = (h := one_draw(channel)).shape
    check_dimensions(rx, tx, points)
    return rx, tx, points.is_complex or np.issubdtype(h.dtype, np.complexfloating)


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
