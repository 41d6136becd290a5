"""The door: users' arrays become a checked, whitened, real-valued problem."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact, Int

from .arrays import all_alike, as_numbers, as_real, per_matrix, precise
from .constellation import Constellation, as_constellation, nearest
from .status import Status

MAX_DIMENSIONS = 8192  # real sites, and real receive dimensions
MAX_PROBLEMS = 2**31 - 2**24
MAX_PRIOR_LLR = 1e4
# Relative to a column's energy. It makes zero noise safe to divide by in float32.
_MIN_VARIANCE = 1e-20


class Problem(eqx.Module):
    """Minimize `‖y − h x‖² + Σ penalty[j, x_j]` over `x` in `levels`, for a batch.

    The posterior is proportional to exp(−that / 2·variance). Units are such that the columns of
    `h` have a mean energy of one, and so have the levels.
    """

    y: Float[Array, "batch rows"]
    h: Float[Array, "batch rows sites"]
    variance: Float[Array, " batch"]
    penalty: Float[Array, "batch sites levels"] | None
    start: Int[Array, "batch sites"] | None
    levels: tuple[float, ...] = eqx.field(static=True)

    @property
    def sites(self) -> int:
        return self.h.shape[-1]

    @property
    def level_array(self) -> Float[Array, " levels"]:
        return jnp.asarray(self.levels, self.h.dtype)

    @property
    def gram(self) -> Float[Array, "batch sites sites"]:
        if self.h.shape[1] * self.sites <= 256:  # a matmul's fixed cost per matrix would dominate
            return jnp.sum(self.h[..., None] * self.h[:, :, None], 1)
        # The barrier keeps XLA from choosing its slower matmul for a transposed left side.
        return jax.lax.optimization_barrier(self.h.mT) @ self.h

    @property
    def half_spacing(self) -> float:
        return float(np.diff(self.levels).min() / 2)

    @property
    def snr(self) -> Float[Array, " batch"]:
        """The paper's SNR, generalized: a quarter of the energy of the smallest typical error."""
        return self.half_spacing**2 / self.variance

    @property
    def log_prior(self) -> Float[Array, "batch sites levels"]:
        if self.penalty is None:
            # Not a constant, or XLA would spend seconds folding all that follows from it.
            zero = 0 * self.variance[:, None, None]
            return jnp.broadcast_to(zero, (len(self.y), self.sites, len(self.levels)))
        return -self.penalty / (2 * self.variance[:, None, None])

    def residual(self, indices: Int[Array, "batch k sites"]) -> Float[Array, "batch k rows"]:
        return self.y[:, None] - self.level_array[indices] @ self.h.mT

    def cost(self, indices: Int[Array, "batch k sites"]) -> Float[Array, "batch k"]:
        """The objective of k candidates, from the residual, where rounding hurts least."""
        cost = jnp.sum(self.residual(indices) ** 2, -1)
        if self.penalty is None:
            return cost
        return cost + jnp.take_along_axis(self.penalty, indices.mT, 2).sum(1)


class Inputs(eqx.Module):
    """The caller's arrays, checked for shape. Their batch axes broadcast but are not expanded."""

    arrays: dict[str, Inexact[Array, "..."]]
    constellation: Constellation = eqx.field(static=True)
    batch_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def noise_is_complex(self) -> bool:
        given = [self.arrays[name] for name in ("y", "h", "noise_cov") if name in self.arrays]
        return self.constellation.is_complex or any(map(jnp.iscomplexobj, given))

    @property
    def real_shape(self) -> tuple[int, int]:
        rx, tx = self.arrays["h"].shape[-2:]
        return rx * (1 + self.noise_is_complex), tx * self.constellation.parts

    def take(self, positions: Int[Array, " k"]) -> "Inputs":
        """The problems at these positions of the flattened batch."""
        coordinates = jnp.unravel_index(positions, self.batch_shape or (1,))

        def gather(name: str, x: Array) -> Array:
            own = x.shape[: x.ndim - len(_AXES[name])]
            axes = coordinates[len(coordinates) - len(own) :]
            taken = x[tuple(at if size > 1 else 0 for at, size in zip(axes, own, strict=True))]
            return jnp.broadcast_to(taken, (len(positions), *x.shape[len(own) :]))

        arrays = {name: gather(name, x) for name, x in self.arrays.items()}
        return Inputs(arrays, self.constellation, (len(positions),))

    def blank(self) -> "Inputs":
        """One all-zero problem of the same kind, to learn the shapes of an empty batch's answer."""
        arrays = {
            name: jnp.zeros(x.shape[x.ndim - len(_AXES[name]) :], x.dtype)
            for name, x in self.arrays.items()
        }
        return Inputs(arrays, self.constellation, ())

    def flat(self) -> "Inputs":
        return self.take(jnp.arange(self.size))

    @precise
    def cost(self, symbols: Inexact[Array, "*batch tx"]) -> Float[Array, "*batch"]:
        """‖y − h @ symbols‖². `symbols` may have more leading axes than the batch."""
        y, h, symbols = all_alike(self.arrays["y"], self.arrays["h"], symbols)
        signal = jnp.einsum("...rt,...t->...r", h, symbols)
        residual = jnp.broadcast_to(y, signal.shape) - signal
        return jnp.sum(residual.real**2 + residual.imag**2, -1)


_AXES = {
    "y": ("rx",),
    "h": ("rx", "tx"),
    "noise_var": (),
    "noise_cov": ("rx", "rx"),
    "prior": ("tx", "bits per symbol"),
    "init": ("tx",),
    "symbols": ("tx",),
    "sent": ("tx",),
}


def check_inputs(y: Any, h: Any, noise_var: Any, constellation: Any, **optional: Any) -> Inputs:
    """Check shapes and limits. `optional` may hold any other array that `_AXES` names."""
    points = as_constellation(constellation)
    given = {"y": y, "h": h, "noise_var": noise_var}
    given |= {name: value for name, value in optional.items() if value is not None}
    real_only = {"noise_var", "prior"} | (
        set() if points.is_complex else {"init", "symbols", "sent"}
    )
    arrays = {
        name: (as_real if name in real_only else as_numbers)(name, value)
        for name, value in given.items()
    }
    batch_shape = _batch_shape({name: x.shape for name, x in arrays.items()}, points)
    is_single = all(arrays[name].dtype in (np.float32, np.complex64) for name in ("y", "h"))
    real, complex_ = (np.float32, np.complex64) if is_single else (float, complex)
    with np.errstate(over="ignore"):  # what overflows float32 is reported through `status`
        converted = {
            name: jnp.asarray(x, complex_ if jnp.iscomplexobj(x) else real)
            for name, x in arrays.items()
        }
    return Inputs(converted, points, batch_shape)


def check_dimensions(rx: int, tx: int, constellation: Constellation) -> None:
    if not (rx and tx) or max(2 * rx, constellation.parts * tx) > MAX_DIMENSIONS:
        raise ValueError(
            f"h must have 1 to {MAX_DIMENSIONS // 2} rows (rx) and 1 to "
            f"{MAX_DIMENSIONS // constellation.parts} columns (tx); got {rx} × {tx}"
        )


def _batch_shape(shapes: dict[str, tuple[int, ...]], points: Constellation) -> tuple[int, ...]:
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
        raise ValueError(f"the leading (batch) axes must broadcast, but {listed}") from None
    if math.prod(batch_shape) > MAX_PROBLEMS:
        raise ValueError(f"one call takes at most {MAX_PROBLEMS:,} problems; got {batch_shape}")
    return batch_shape


@precise
def whiten(inputs: Inputs) -> tuple[Problem, Int[Array, " batch"]]:
    """The real model of flat inputs, and their status. A bad problem becomes a harmless one."""
    arrays, points = inputs.arrays, inputs.constellation
    y, h, noise_var = arrays["y"], arrays["h"], arrays["noise_var"]
    noise_ok = jnp.isfinite(noise_var) & (noise_var >= 0)
    if "noise_cov" in arrays:
        y, h, cov_ok = _decorrelate(y, h, arrays["noise_cov"])
        noise_ok &= cov_ok
    if inputs.noise_is_complex:
        if points.is_complex:
            h = jnp.concatenate(all_alike(h, jax.lax.complex(-h.imag, h.real)), -1)
        y, h = (jnp.concatenate([x.real, x.imag], 1) for x in (y, h))
        noise_var = noise_var / 2

    unit = level_unit(points)
    column = _column_scale(h)
    h, y = h / column[:, None, None], y * unit / column[:, None]
    variance = jnp.clip(noise_var * unit**2 / column / column, _MIN_VARIANCE, 1 / _MIN_VARIANCE)

    data_ok = jnp.isfinite(jnp.sum(y**2, -1)) & jnp.isfinite(column)
    penalty = start = None
    if "prior" in arrays:
        data_ok &= ~jnp.isnan(arrays["prior"]).any((1, 2))
        surprisal = points.surprisal(jnp.clip(arrays["prior"], -MAX_PRIOR_LLR, MAX_PRIOR_LLR))
        penalty = 2 * variance[:, None, None] * surprisal
    if "init" in arrays:
        data_ok &= jnp.isfinite(arrays["init"]).all(-1)
        start = nearest(points.levels, points.to_sites(arrays["init"]))

    ok = noise_ok & data_ok
    status = jnp.where(noise_ok, Status.NONFINITE_INPUT.value, Status.INVALID_NOISE.value)
    problem = Problem(
        y=jnp.where(ok[:, None], y, 0),
        h=jnp.where(ok[:, None, None], h, 0),
        variance=jnp.where(ok, variance, 1),
        penalty=None if penalty is None else jnp.where(ok[:, None, None], penalty, 0),
        start=start,
        levels=tuple(unit * level for level in points.levels),
    )
    return problem, jnp.where(ok, Status.OK.value, status).astype(jnp.int32)


def level_unit(points: Constellation) -> float:
    """What the caller's levels are multiplied by, to have a mean energy of one."""
    return math.sqrt(points.parts / points.energy)


def _column_scale(h: Float[Array, "batch rows sites"]) -> Float[Array, " batch"]:
    """The root-mean-square column norm, without overflow; one if h is zero, NaN if not finite."""
    peak = jax.lax.stop_gradient(jnp.abs(h).max((1, 2)))
    energy = jnp.sum((h / jnp.where(peak > 0, peak, 1)[:, None, None]) ** 2, (1, 2)) / h.shape[2]
    return jnp.where(energy == 0, 1, peak * jnp.sqrt(jnp.where(energy == 0, 1, energy)))


def _decorrelate(y: Array, h: Array, covariance: Array) -> tuple[Array, Array, Array]:
    y, h, covariance = all_alike(y, h, covariance)

    def solve(covariance: Array, both: Array) -> tuple[Array, Array]:
        factor = jnp.linalg.cholesky(covariance)
        is_hermitian = jnp.abs(covariance - covariance.T.conj()) <= 1e-3 * jnp.abs(covariance).max()
        ok = jnp.isfinite(factor).all() & is_hermitian.all()
        return solve_triangular(factor, both, lower=True), ok

    white, ok = per_matrix(solve, covariance, jnp.concatenate([y[..., None], h], -1))
    return white[..., 0], white[..., 1:], ok
