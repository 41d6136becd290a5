"""What an ensemble of channels is, and the built-in ones, which have E|h_ij|² = 1."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Key

from ..engine.draws import normal
from ..engine.loops import scan
from ..engine.programs import for_own_code, program
from ..engine.tracing import Trace, trace_of
from ..model.inputs import MAX_DIMENSIONS
from ..support.arrays import all_alike, as_numbers, as_real, precise
from ..support.checks import whole_number
from ..support.complex_numbers import abs_squared

_SECTOR = np.pi / 3  # a random line of sight is within this angle of broadside
_MAX_K_FACTOR = 1e12
# For an estimate of `mean_gram`: its size, its blocks of draws, and how near to one counts as one.
_MOST_ENTRIES, _MOST_DRAWS = 2**24, 2**18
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


class Gaussian(Channel):
    """Channels with i.i.d. Gaussian entries of unit variance.

    Args:
        rx: The number of receive antennas.
        tx: The number of streams.
        complex: True for Rayleigh fading. The default is real, as in the paper.
    """

    rx: int = eqx.field(static=True)
    tx: int = eqx.field(static=True)
    complex: bool = eqx.field(static=True)

    def __init__(self, rx: int, tx: int, complex: bool = False) -> None:
        self.tx = whole_number("tx", tx, 1, MAX_DIMENSIONS)
        self.rx = whole_number("rx", rx, 1, MAX_DIMENSIONS // 2)
        self.complex = bool(complex)

    def sample(self, key: Key[Array, ""], count: int) -> Inexact[Array, "count rx tx"]:
        return normal(key, (count, self.rx, self.tx), self.complex)

    def mean_gram(self) -> Inexact[Array, "tx tx"]:
        return jnp.eye(self.tx)


class Kronecker(Channel):
    """Correlated Gaussian channels, whose entries have a mean variance of one.

    E[h_ij · conj(h_kl)] is `rx_correlation[i, k] * tx_correlation[l, j]`.

    Args:
        rx: The number of receive antennas.
        tx: The number of streams.
        rx_correlation: A Hermitian matrix `[rx, rx]`, which is scaled to a mean diagonal of one, or
            a number ρ for the exponential model ρ^|i − k|.
        tx_correlation: The same for the streams, `[tx, tx]` or a number.
        complex: Whether the entries are complex.
    """

    white: Gaussian
    rx_root: Inexact[np.ndarray | Array, "rx rx"]
    tx_root: Inexact[np.ndarray | Array, "tx tx"]

    def __init__(
        self,
        rx: int,
        tx: int,
        rx_correlation: Any = 0.0,
        tx_correlation: Any = 0.0,
        complex: bool = True,
    ) -> None:
        self.white = Gaussian(rx, tx, complex)
        self.rx_root = _root("rx_correlation", rx_correlation, self.white.rx)
        self.tx_root = _root("tx_correlation", tx_correlation, self.white.tx)

    @precise
    def sample(self, key: Key[Array, ""], count: int) -> Inexact[Array, "count rx tx"]:
        roots = jnp.asarray(self.rx_root), jnp.asarray(self.tx_root)
        white, left, right = all_alike(self.white.sample(key, count), *roots)
        return jnp.einsum("ik,bkl,lj->bij", left, white, right)

    @precise
    def mean_gram(self) -> Inexact[Array, "tx tx"]:
        root = jnp.asarray(self.tx_root)
        return root.conj().T @ root


class Rician(Channel):
    """Rayleigh fading beside a line of sight from each stream to a uniform linear array.

    The antennas are half a wavelength apart, so the line of sight from the angle θ reaches antenna
    m with the phase π·m·sin θ.

    Args:
        rx: The number of receive antennas.
        tx: The number of streams.
        k_factor: The line of sight's power over the scattered power. It is a ratio, not in dB.
        angles: `[tx]`, in radians from broadside. If None, each channel draws an angle within ±60°
            and a phase for each stream, uniformly.
    """

    scattered: Gaussian
    k_factor: float | Float[Array, ""]
    angles: Float[np.ndarray | Array, " tx"] | None

    def __init__(self, rx: int, tx: int, k_factor: float, angles: Any = None) -> None:
        self.scattered = Gaussian(rx, tx, complex=True)
        k = np.asarray(as_real("k_factor", k_factor))
        if k.ndim or not 0 <= k <= _MAX_K_FACTOR:
            raise ValueError(
                f"k_factor must be a ratio of powers from 0 to {_MAX_K_FACTOR:g}, not in dB; "
                f"got {k_factor!r:.60}"
            )
        if angles is not None:
            angles = np.array(as_real("angles", angles), float)
            if angles.shape != (tx,) or not (np.abs(angles) <= 2 * np.pi).all():
                raise ValueError(
                    f"angles must hold one angle for each of the {tx} streams, in radians from "
                    f"-2π to 2π; got {np.array2string(angles, threshold=8)}"
                )
        self.k_factor, self.angles = float(k), angles

    def sample(self, key: Key[Array, ""], count: int) -> Inexact[Array, "count rx tx"]:
        scatter_key, angle_key, phase_key = jax.random.split(key, 3)
        if self.angles is None:
            shape = count, self.scattered.tx
            angles = jax.random.uniform(angle_key, shape, minval=-_SECTOR, maxval=_SECTOR)
            direct = self._steering(angles, jax.random.uniform(phase_key, shape, maxval=2 * np.pi))
        else:
            direct = self._fixed_sight[None]
        scattered = self.scattered.sample(scatter_key, count)
        return (self.k_factor**0.5 * direct + scattered) / (self.k_factor + 1) ** 0.5

    @precise
    def mean_gram(self) -> Inexact[Array, "tx tx"]:
        if self.angles is None:  # the phases make the columns uncorrelated
            return self.scattered.mean_gram()
        direct = self._fixed_sight
        direct, scattered = all_alike(direct.conj().T @ direct, self.scattered.mean_gram())
        return (self.k_factor * direct / self.scattered.rx + scattered) / (self.k_factor + 1)

    @property
    def _fixed_sight(self) -> Inexact[Array, "rx tx"]:
        return self._steering(jnp.asarray(self.angles), jnp.zeros(self.scattered.tx))

    def _steering(
        self, angles: Float[Array, "*count tx"], phases: Float[Array, "*count tx"]
    ) -> Inexact[Array, "*count rx tx"]:
        shape = (*angles.shape[:-1], self.scattered.rx, self.scattered.tx)
        antenna = lax.broadcasted_iota(angles.dtype, shape, len(shape) - 2)
        turn = np.pi * antenna * jnp.sin(angles)[..., None, :] + phases[..., None, :]
        return lax.complex(jnp.cos(turn), jnp.sin(turn))


class Measured(Channel):
    """Your own channels, drawn with replacement.

    One factor scales the whole set, so the SNR holds on average and weak channels stay weak.

    Args:
        h: Real or complex channels, `[..., rx, tx]`, in any units.
    """

    h: Inexact[np.ndarray | Array, "count rx tx"]

    def __init__(self, h: Any) -> None:
        h = np.asarray(as_numbers("h", h))
        if h.ndim < 2 or h.size == 0:
            raise ValueError(f"h must have shape [..., rx, tx] and not be empty; got {h.shape}")
        h = h.reshape(-1, *h.shape[-2:]).astype(np.result_type(h.dtype, np.float32))
        broken = np.flatnonzero(~np.isfinite(h).all((1, 2)))
        if broken.size:
            raise ValueError(
                f"h must be finite, but {broken.size} of {len(h)} channels hold a NaN or an "
                f"infinity; the first is at index {broken[0]}"
            )
        if not h.any():
            raise ValueError("h is all zeros, so it cannot be scaled to an SNR")
        h /= np.abs(h).max()
        h /= float(np.sqrt(np.mean(np.abs(h) ** 2, dtype=float)))
        self.h = h

    def sample(self, key: Key[Array, ""], count: int) -> Inexact[Array, "count rx tx"]:
        return jnp.asarray(self.h)[jax.random.randint(key, (count,), 0, len(self.h))]

    @precise
    def mean_gram(self) -> Inexact[Array, "tx tx"]:
        rows = jnp.reshape(self.h, (-1, self.h.shape[-1]))
        return rows.conj().T @ rows / len(rows)


def sample_trace(channel: Channel) -> Trace:
    """The trace of its `sample`, with whatever globals that reads as they are now."""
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


def _root(name: str, correlation: Any, size: int) -> Inexact[np.ndarray, "size size"]:
    """The Hermitian square root of a correlation, scaled to a mean diagonal of one."""
    matrix = np.asarray(as_numbers(name, correlation))
    if matrix.ndim == 0:
        if np.iscomplexobj(matrix) or not abs(matrix) <= 1:
            raise ValueError(f"{name} must be a real number from -1 to 1; got {matrix}")
        matrix = float(matrix) ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must be a number or {size} × {size}; got shape {matrix.shape}")
    problem = f"{name} must be finite, Hermitian, positive semidefinite and not zero"
    peak = np.abs(matrix).max()
    if not (0 < peak < np.inf and np.allclose(matrix, matrix.conj().T, atol=1e-6 * peak)):
        raise ValueError(problem)
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-6 * peak:
        raise ValueError(problem)
    return (vectors * np.sqrt(values.clip(0) / values.mean())) @ vectors.conj().T
