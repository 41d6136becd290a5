"""From the caller's arrays to a `Problem`: whitening, scaling, real form and axis order."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..model import scaling
from ..model.alphabet import Alphabet, Shape
from ..model.covariance import HERMITIAN_WITHIN
from ..model.inputs import COLOURED, Inputs
from ..model.problem import MIN_VARIANCE, Problem
from ..model.status import Status
from ..support.arrays import all_alike, precise
from . import platform
from .autodiff import differentiated_as, saved_for_backward
from .lanes import lanes_first, lanes_last, materialized, materialized_on_cpu
from .linalg import cholesky_whiten
from .loops import cond
from .sums import squared_norm

MAX_PRIOR_LLR = 1e4
_PLAIN_ENERGY = 1e6  # a channel within this factor of one needs no search for its exponent


class _White(NamedTuple):
    """y and h with white noise. They are divided by column_norm·2^h_exponent, and the noise power
    is noise_var·2^noise_exponent. Powers of two add up as integers, so nothing overflows.
    """

    y: Inexact[Array, "*batch rx"]
    h: Inexact[Array, "*batch rx tx"]
    column_norm: Float[Array, "*batch"]
    h_exponent: Int[Array, "*batch"]
    noise_var: Float[Array, "*batch"]
    noise_exponent: Int[Array, "*batch"]
    noise_ok: Bool[Array, "*batch"]
    # Rounding is relative to the numbers as given, and whitening then amplifies it.
    given_y: Inexact[Array, "*batch rx"]
    amplification: Float[Array, "*batch"] | None = None
    condition: Float[Array, "*batch"] | None = None  # of a covariance that was factored here


@precise
def whiten(inputs: Inputs, in_fixed_units: bool = False) -> tuple[Problem, Int[Array, "*lanes"]]:
    """The model and its status, with the batch axes as lanes. Every array must have them all.

    A bad value becomes a harmless one in its own array, so that shared arrays stay shared.
    `in_fixed_units` gives the scale no derivative. The posterior needs none, but the SNR does.
    """
    points, shape, rank = inputs.constellation, inputs.real_shape, len(inputs.batch_shape)
    arrays = {name: jnp.asarray(x) for name, x in inputs.arrays.items()}
    white, tx = _scaled_and_white(arrays, in_fixed_units), arrays["h"].shape[-1]
    levels, unit = points.alphabet(white.noise_var.dtype, rank)
    variance = _variance(white, unit, inputs.noise_is_complex)
    y, h = _by_site(inputs, lanes_last(white.y, rank) * unit, lanes_last(white.h, rank))
    y_energy = squared_norm(y)
    rounding = _rounding(white, shape, levels, unit, y_energy, variance)
    penalty, start = _penalty(inputs, arrays.get("prior"), variance), None
    if "init" in arrays:
        start = levels.at(lanes_last(points.indices(arrays["init"]), rank), y.dtype)

    status = jnp.broadcast_to(_status(arrays, white, unit, y_energy), inputs.batch_shape)
    y = jnp.where((status == Status.OK.value)[None], y, 0)
    divisor = scaling.scaled(white.column_norm / unit, white.h_exponent)
    alphabet = levels, shape.choices, points.site_streams(tx), shape.real_symbols
    labels = points.site_labels(tx) if shape.has_prior else ()
    return Problem(y, h, variance, penalty, start, divisor, rounding, *alphabet, labels), status


def whiten_differentiably(inputs: Inputs) -> tuple[Problem, Int[Array, "*lanes"]]:
    """`whiten`, where a bad problem has derivatives of zero, and spoils no array that it shares."""
    problem, status = whiten(lax.stop_gradient(inputs), in_fixed_units=True)

    def of_good_values(inputs: Inputs, status: Array) -> Problem:
        return whiten(inputs.only_for(status == Status.OK.value), in_fixed_units=True)[0]

    return differentiated_as(problem, of_good_values, inputs, status), status


@precise
def with_white_noise(inputs: Inputs) -> Inputs:
    """The same problems with white noise, of the noisiest antenna's power, and no other change.

    Every array must have all batch axes.
    """
    arrays, white = inputs.arrays, inputs.without(*COLOURED)
    y, h, noise_var = (arrays[name] for name in ("y", "h", "noise_var"))
    if "noise_cov" in arrays:
        power = jnp.abs(arrays["noise_cov"]).max((-2, -1))
        y, h, _ = _decorrelate(y, h, arrays["noise_cov"] / power[..., None, None])
        noise_var = noise_var * power
    elif "whitener" in arrays:
        y, h, whitener = all_alike(y, h, arrays["whitener"])
        y, h = arrays.get("white_y", (whitener @ y[..., None])[..., 0]), whitener @ h
    changed = {"y": y, "h": h, "noise_var": noise_var}
    return dataclasses.replace(white, arrays=white.arrays | changed)


def _scaled_and_white(arrays: dict[str, Array], in_fixed_units: bool) -> _White:
    noise_exponent = scaling.exponent(arrays["noise_var"])
    noise_var = scaling.scaled(arrays["noise_var"], -noise_exponent)
    noise_ok = jnp.isfinite(noise_var) & (noise_var >= 0)
    y, h, column_norm, h_exponent = _normalize(arrays["y"], arrays["h"], in_fixed_units)
    given_y, condition = y, None
    if "noise_cov" in arrays:
        cov_exponent = scaling.exponent(arrays["noise_cov"], (-2, -1))
        covariance = scaling.scaled(arrays["noise_cov"], -cov_exponent[..., None, None])
        y, h, least_pivot = _decorrelate(y, h, covariance)
        noise_ok &= jnp.isfinite(least_pivot)
        noise_exponent += cov_exponent
        amplification, condition = 1 / least_pivot, least_pivot**-2
    elif "whitener" in arrays:
        y, h, whitener = all_alike(y, h, arrays["whitener"])
        y, h = (whitener @ y[..., None])[..., 0], whitener @ h
        if "white_y" in arrays:
            y = scaling.scaled(
                arrays["white_y"], -h_exponent[..., None], 1 / column_norm[..., None]
            )
            given_y = jnp.zeros_like(y)
        noise_ok &= jnp.isfinite(whitener).all((-2, -1))
        amplification = jnp.linalg.norm(whitener, axis=(-2, -1)) / math.sqrt(whitener.shape[-1])
    else:
        return _White(y, h, column_norm, h_exponent, noise_var, noise_exponent, noise_ok, y)
    y, h, factor, power = _normalize(y, h, in_fixed_units)
    scale, noise = (column_norm * factor, h_exponent + power), (noise_var, noise_exponent, noise_ok)
    amplification = scaling.scaled(amplification / factor, -power)
    return _White(y, h, *scale, *noise, given_y, amplification, condition)


def _variance(white: _White, unit: float | Array, is_complex: bool) -> Float[Array, "*lanes"]:
    """Of each real part of the noise, for symbols that are multiplied by `unit`."""
    mantissa, unit_exponent = math.frexp(unit) if isinstance(unit, float) else jnp.frexp(unit)
    power = jnp.clip(white.noise_exponent + 2 * (unit_exponent - white.h_exponent), -120, 120)
    variance = white.noise_var * (mantissa / white.column_norm) ** 2
    variance *= scaling.two_to(power, white.noise_var.dtype)
    variance = variance / 2 if is_complex else variance
    is_usable = white.noise_ok & jnp.isfinite(white.column_norm)
    clipped = lax.stop_gradient(jnp.clip(variance, MIN_VARIANCE, 1 / MIN_VARIANCE))
    return jnp.where(is_usable, jnp.where(clipped == variance, variance, clipped), 1)


def _by_site(
    inputs: Inputs, y: Inexact[Array, "rx *lanes"], h: Inexact[Array, "rx tx *lanes"]
) -> tuple[Inexact[Array, "rows *lanes"], Inexact[Array, "rows sites *lanes"]]:
    """With a column for each site. That is the real form, unless a site is a complex symbol."""
    points = inputs.constellation
    if inputs.real_shape.parts == 2:
        y, h = (x.astype(np.result_type(inputs.arrays["noise_var"].dtype, 1j)) for x in (y, h))
    elif inputs.noise_is_complex:
        y = jnp.concatenate([y.real, y.imag])
        real, imag = materialized_on_cpu(h.real), materialized_on_cpu(h.imag)
        halves = [real, -imag][: points.parts], [imag, real][: points.parts]
        h = jnp.concatenate([jnp.concatenate(half, 1) for half in halves])
    return materialized(y), points.columns(h)


def _rounding(
    white: _White,
    shape: Shape,
    levels: Alphabet,
    unit: float | Array,
    y_energy: Float[Array, "*lanes"],
    variance: Float[Array, "*lanes"],
) -> Float[Array, "*lanes"]:
    """How far the working precision may move a residual."""
    greatest_signal = math.sqrt(shape.sites) * levels.greatest_magnitude  # roughly, of ‖h @ x‖
    size = jnp.sqrt(y_energy) + greatest_signal
    if white.amplification is not None:
        as_given = unit * jnp.linalg.norm(white.given_y, axis=-1) + greatest_signal
        size = jnp.maximum(size, white.amplification * as_given)
    if white.condition is not None:  # the factor's own error, which is in proportion to the noise
        size += white.condition * jnp.sqrt(shape.rows * variance) / 4
    return lax.stop_gradient(2 * float(jnp.finfo(variance.dtype).eps) * size)


def _penalty(
    inputs: Inputs, prior: Float[Array, "*batch tx bits"] | None, variance: Float[Array, "*lanes"]
) -> Float[Array, "levels sites *lanes"] | None:
    """What each level adds to the cost: the prior's share, or infinity if a site lacks it."""
    rank = len(inputs.batch_shape)
    is_barred = inputs.real_shape.is_barred[..., *[None] * rank]
    if prior is None:
        barrier = np.where(is_barred, np.inf, 0)
        return jnp.asarray(barrier, variance.dtype) if is_barred.any() else None
    llr = jnp.clip(jnp.nan_to_num(prior), -MAX_PRIOR_LLR, MAX_PRIOR_LLR)
    surprisal = inputs.constellation.surprisal(lanes_last(llr, rank))
    penalty = 2 * variance[None, None] * jnp.where(is_barred, 0, surprisal)
    return jnp.where(is_barred, jnp.inf, penalty)


def _status(
    arrays: dict[str, Array], white: _White, unit: float | Array, y_energy: Float[Array, "*lanes"]
) -> Int[Array, "*#lanes"]:
    data_ok = jnp.isfinite(white.column_norm) & jnp.isfinite(y_energy)
    if not isinstance(unit, float):  # traced points have had no check
        data_ok &= jnp.isfinite(unit) & (unit > 0)
    if "prior" in arrays:
        data_ok &= ~jnp.isnan(arrays["prior"]).any((-2, -1))
    if "init" in arrays:
        data_ok &= jnp.isfinite(arrays["init"]).all(-1)
    status = jnp.where(data_ok, Status.OK.value, Status.NONFINITE_INPUT.value)
    return jnp.where(white.noise_ok, status, Status.INVALID_NOISE.value).astype(jnp.int32)


def _normalize(y: Array, h: Array, is_fixed: bool) -> tuple[Array, Array, Array, Int[Array, "..."]]:
    """y and h over factor·2^power, which is h's root-mean-square column norm, and those two.

    Where h is not finite, neither is the factor, and h becomes zero.
    """

    def energy_of(h: Array) -> Array:
        squared = h.real**2 + h.imag**2 if jnp.iscomplexobj(h) else h**2
        energy = squared.sum((-2, -1)) / h.shape[-1]
        return saved_for_backward(energy) if is_fixed else energy

    def plainly() -> tuple[Array, Array]:
        return rough, jnp.zeros(rough.shape, jnp.int32)

    def carefully() -> tuple[Array, Array]:
        power = jnp.where(is_plain, 0, scaling.exponent(h, (-2, -1)))
        rescaled = energy_of(scaling.scaled(h, -power[..., None, None]))
        return jnp.where(is_plain, rough, rescaled), power

    rough = energy_of(h)
    is_plain = (rough > 1 / _PLAIN_ENERGY) & (rough < _PLAIN_ENERGY)
    energy, power = cond(is_plain.all(), plainly, carefully)
    factor = jnp.sqrt(jnp.where(energy == 0, 1, energy))
    is_finite = jnp.isfinite(factor)[..., None, None]
    inverse = jnp.where(is_finite, 1 / factor[..., None, None], 0)
    h = scaling.scaled(jnp.where(is_finite, h, 0), -power[..., None, None], inverse)
    return scaling.scaled(y, -power[..., None], inverse[..., 0]), h, factor, power


def _decorrelate(y: Array, h: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """y and h over the covariance's factor, and its least pivot. That is NaN for a bad one."""
    y, h, covariance = all_alike(y, h, covariance)
    rank = y.ndim - 1
    skew = jnp.abs(covariance - covariance.mT.conj()).max((-2, -1))
    is_hermitian = skew <= HERMITIAN_WITHIN * jnp.abs(covariance).max((-2, -1))
    symmetric = (covariance + covariance.mT.conj()) / 2
    matrices = lanes_last((symmetric, y[..., None], h), rank)
    least_pivot, white = platform.for_each(lambda: cholesky_whiten(*matrices))
    y, h = lanes_first(white, rank)
    return y[..., 0], h, jnp.where(is_hermitian, lax.stop_gradient(least_pivot), jnp.nan)
