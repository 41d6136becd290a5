"""The caller's arrays, checked for shape and size."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..support.arrays import all_alike, as_numbers, as_real, is_traced, precise
from .alphabet import Shape
from .covariance import factored
from .modulation import Modulation, as_modulation, on_grid_if_possible, shape_of
from .scaling import within_single_range

MAX_DIMENSIONS = 8192  # real sites, and real receive dimensions
MAX_PROBLEMS = 2**31 - 2**24
COLOURED = ("noise_cov", "whitener", "white_y")  # what white noise lacks

_AXES = {
    "y": ("rx",),
    "h": ("rx", "tx"),
    "noise_var": (),
    "noise_cov": ("rx", "rx"),
    "whitener": ("rx", "rx"),  # in place of a float64 noise_cov: its inverse root
    "white_y": ("rx",),  # and that times y
    "prior": ("tx", "bits per symbol"),
    "init": ("tx",),
    "symbols": ("tx",),
    "sent": ("tx",),
    "alpha": (),
    "unit": (),  # what y and h were divided by, if they did not fit float32
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """JAX or NumPy arrays. Their batch axes broadcast, but are not expanded."""

    arrays: dict[str, Any]
    constellation: Modulation
    batch_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def noise_is_complex(self) -> bool:
        given = [self.arrays[name] for name in ("y", "h", *COLOURED) if name in self.arrays]
        return self.constellation.is_complex or any(map(jnp.iscomplexobj, given))

    @property
    def is_coloured(self) -> bool:
        return any(name in self.arrays for name in COLOURED)

    @property
    def real_shape(self) -> Shape:
        rx, tx = self.arrays["h"].shape[-2:]
        shape = shape_of(self.constellation, rx, tx, self.noise_is_complex)
        return dataclasses.replace(shape, has_prior="prior" in self.arrays)

    @property
    def channel_axes(self) -> tuple[int, ...]:
        """The batch axes along which the whitened channel changes."""
        return self.axes_of("h", "noise_cov", "whitener")

    def axes_of(self, *names: str) -> tuple[int, ...]:
        """The batch axes along which any of these arrays changes."""
        shapes = [self._own_batch(name) for name in names if name in self.arrays]
        return tuple(sorted({axis for s in shapes for axis, size in enumerate(s) if size != 1}))

    def own_axes(self, name: str) -> range:
        """The batch axes that this array has, if only with a length of one."""
        rank = len(self.batch_shape)
        return range(rank - self.arrays[name].ndim + len(_AXES[name]), rank)

    def at(self, coordinates: tuple[Any, ...], shape: tuple[int, ...]) -> "Inputs":
        """The problems at `coordinates`: an array for each batch axis, which broadcast to `shape`.

        An array keeps an axis of size one where the coordinates do not move it.
        """
        ones = (1,) * (coordinates[0].ndim if coordinates else len(shape))

        def gather(name: str, x: Any) -> Any:
            axes = self.axes_of(name)
            core = x.shape[x.ndim - len(_AXES[name]) :]
            if not axes:
                return x.reshape(ones + core)
            x = x.reshape(*(self.batch_shape[axis] for axis in axes), *core)
            return _rows(x, tuple(coordinates[axis] for axis in axes))

        arrays = {name: gather(name, x) for name, x in self.arrays.items()}
        points = jax.tree.map(lambda x: x.reshape(ones + x.shape[-2:]), self.constellation)
        return Inputs(arrays, points, shape)

    def at_places(self, places: Int[Any, "*shape"], shape: tuple[int, ...]) -> "Inputs":
        """`at`, for places in the flattened batch. NumPy's places stay on the host."""
        xp = jnp if isinstance(places, jax.Array) else np
        return self.at(xp.unravel_index(places, self.batch_shape or (1,)), shape)

    def take(self, positions: Int[Any, " k"]) -> "Inputs":
        return self.at_places(positions, positions.shape)

    def in_working_precision(self) -> "Inputs":
        return dataclasses.replace(self, arrays=_in_working_precision(self.arrays))

    def with_all_axes(self) -> "Inputs":
        arrays = {
            name: x.reshape(self._own_batch(name) + x.shape[x.ndim - len(_AXES[name]) :])
            for name, x in self.arrays.items()
        }
        return dataclasses.replace(self, arrays=arrays)

    def flat(self) -> "Inputs":
        return self.take(jnp.arange(self.size))

    def without(self, *names: str) -> "Inputs":
        kept = {name: x for name, x in self.arrays.items() if name not in names}
        return dataclasses.replace(self, arrays=kept)

    def only_for(self, is_wanted: Bool[Array, "*batch"]) -> "Inputs":
        """With harmless values wherever no wanted problem reads. Every array must have all axes."""

        def kept(name: str, x: Array) -> Array:
            shared = [axis for axis in range(is_wanted.ndim) if x.shape[axis] == 1]
            is_read = is_wanted.any(shared, keepdims=True)[..., *[None] * len(_AXES[name])]
            is_matrix = name in ("h", "noise_cov", "whitener")
            harmless = np.eye(x.shape[-2], x.shape[-1]) if is_matrix else np.ones(())
            return jnp.where(is_read, x, jnp.broadcast_to(harmless.astype(x.dtype), x.shape))

        arrays = {name: kept(name, jnp.asarray(x)) for name, x in self.arrays.items()}
        return dataclasses.replace(self, arrays=arrays)

    def blank(self) -> "Inputs":
        """One all-zero problem of the same kind, to learn the shapes of an empty batch's answer."""
        arrays = {
            name: jnp.zeros(x.shape[x.ndim - len(_AXES[name]) :], x.dtype)
            for name, x in self.arrays.items()
        }
        return Inputs(arrays, self.constellation, ())

    @precise
    def cost(self, symbols: Inexact[Array, "*batch tx"]) -> Float[Array, "*batch"]:
        """‖y − h @ symbols‖². `symbols` may have more leading axes than the batch."""
        y, h, symbols = all_alike(self.arrays["y"], self.arrays["h"], symbols)
        signal = jnp.einsum("...rt,...t->...r", h, symbols)
        residual = jnp.broadcast_to(y, signal.shape) - signal
        return self.in_callers_units(jnp.sum(residual.real**2 + residual.imag**2, -1))

    def in_callers_units(self, cost: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        if "unit" not in self.arrays:
            return cost
        unit = jnp.broadcast_to(self.arrays["unit"], cost.shape)
        return jnp.where(cost == 0, 0, cost * unit * unit)

    def _own_batch(self, name: str) -> tuple[int, ...]:
        x = self.arrays[name]
        own = x.shape[: x.ndim - len(_AXES[name])]
        return (1,) * (len(self.batch_shape) - len(own)) + own


def check_inputs(y: Any, h: Any, noise_var: Any, constellation: Any, **optional: Any) -> Inputs:
    """`given_inputs`, in the working precision."""
    return given_inputs(y, h, noise_var, constellation, **optional).in_working_precision()


def given_inputs(
    y: Any, h: Any, noise_var: Any, constellation: Any, soft: bool = False, **optional: Any
) -> Inputs:
    """Check shapes and limits. `optional` may hold any other array that `_AXES` names."""
    needs_labels = soft or optional.get("prior") is not None
    points = on_grid_if_possible(as_modulation(constellation), needs_labels)
    given = {"y": y, "h": h, "noise_var": noise_var}
    given |= {name: value for name, value in optional.items() if value is not None}
    real_only = {"noise_var", "prior", "alpha"} | (
        set() if points.is_complex else {"init", "symbols", "sent"}
    )
    arrays = {
        name: (as_real if name in real_only else as_numbers)(name, value)
        for name, value in given.items()
    }
    batch_shape = _batch_shape({name: x.shape for name, x in arrays.items()}, points)
    return Inputs(arrays, points, batch_shape)


def _rows(x: Any, index: tuple[Any, ...]) -> Any:
    """`x[index]`, without a copy where NumPy can slice instead."""
    if isinstance(index[0], jax.Array):
        return jnp.asarray(x)[index]
    flat = index[0].ravel()
    if isinstance(x, np.ndarray) and len(index) == 1 and (np.diff(flat) == 1).all():
        return x[flat[0] : flat[-1] + 1].reshape(index[0].shape + x.shape[1:])
    return x[index]


def _in_working_precision(arrays: dict[str, Any]) -> dict[str, Any]:
    is_single = all(arrays[name].dtype in (np.float32, np.complex64) for name in ("y", "h"))
    real = np.dtype(np.float32) if is_single else jax.dtypes.canonicalize_dtype(float)
    covariance = arrays.get("noise_cov")
    is_double = isinstance(covariance, np.ndarray) and covariance.dtype in (float, complex)
    if is_double and real == np.float32:
        arrays = factored(arrays)

    def convert(arrays: dict[str, Any]) -> dict[str, Any]:
        return {
            name: x.astype(np.result_type(real, 1j) if jnp.iscomplexobj(x) else real, copy=False)
            for name, x in arrays.items()
        }

    try:
        with np.errstate(over="raise", under="raise"):
            return convert(arrays)
    except FloatingPointError:
        with np.errstate(all="ignore"):  # what still overflows is reported through `status`
            return convert(arrays if is_traced(arrays) else within_single_range(arrays))


def check_dimensions(rx: int, tx: int, constellation: Modulation) -> None:
    if not (rx and tx) or max(2 * rx, constellation.parts * tx) > MAX_DIMENSIONS:
        raise ValueError(
            f"h must have 1 to {MAX_DIMENSIONS // 2} rows (rx) and 1 to "
            f"{MAX_DIMENSIONS // constellation.parts} columns (tx); got {rx} × {tx}"
        )
    constellation.widths(tx)  # a name for each stream must mean as many names


def _batch_shape(shapes: dict[str, tuple[int, ...]], points: Modulation) -> tuple[int, ...]:
    if len(shapes["h"]) < 2:
        raise ValueError(f"h must have shape [..., rx, tx]; got {shapes['h']}")
    rx, tx = shapes["h"][-2:]
    check_dimensions(rx, tx, points)
    sizes = {"rx": rx, "tx": tx, "bits per symbol": points.bits_per_symbol}
    batches = {}
    for name, shape in shapes.items():
        core = tuple(sizes[axis] for axis in _AXES[name])
        split = max(len(shape) - len(core), 0)
        if shape[split:] != core:
            raise ValueError(
                f"{name} must have shape [..., {', '.join(_AXES[name])}] = "
                f"[..., {', '.join(map(str, core))}] to go with h of shape {shapes['h']}; "
                f"got {shape}"
            )
        batches[name] = shape[:split]
    try:
        batch_shape = np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} {shapes[name]} has {axes}" for name, axes in batches.items())
        is_by_antenna = shapes["noise_var"][-1:] == (rx,)
        hint = ". A variance for each antenna goes in noise_cov" if is_by_antenna else ""
        raise ValueError(f"the leading (batch) axes must broadcast, but {listed}{hint}") from None
    if math.prod(batch_shape) > MAX_PROBLEMS:
        raise ValueError(f"one call takes at most {MAX_PROBLEMS:,} problems; got {batch_shape}")
    return batch_shape
