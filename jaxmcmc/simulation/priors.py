"""Gaussian a-priori LLRs of a given mutual information, for EXIT charts."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key
from scipy.optimize import brentq

from ..channels import Transmission
from ..engine.draws import normal
from ..model.modulation import Modulation, own_places
from ..support.arrays import as_real

_CERTAIN = 16.0  # LLRs with this deviation lack under 1e-14 bit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithPrior(Transmission):
    prior: Float[Array, "count tx bits"]


def checked_information(given: Any) -> list[float]:
    values = np.asarray(as_real("prior_information", given), float)
    if values.ndim > 1 or values.size == 0 or not np.all((values >= 0) & (values <= 1)):
        raise ValueError(f"prior_information must be one or more numbers from 0 to 1; got {given}")
    return list(dict.fromkeys((values.ravel().round(9) + 0.0).tolist()))


@functools.cache
def deviation_for(information: float) -> float:
    """The σ at which LLRs from N(±σ²/2, σ²) carry this information: the inverse of J(σ)."""
    z = np.linspace(-12, 12, 4801)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()

    def excess(sigma: float) -> float:
        return 1 - weights @ np.logaddexp(0, -sigma * (sigma / 2 + z)) / math.log(2) - information

    return _CERTAIN * information if information in (0, 1) else brentq(excess, 0, _CERTAIN)


def with_prior(
    sent: Transmission, deviation: Any, points: Modulation, key: Key[Array, ""]
) -> WithPrior:
    real = sent.noise_var.dtype
    sigma, noise = jnp.asarray(deviation, real), normal(key, sent.bits.shape, False).astype(real)
    prior = sigma * (sigma * (sent.bits.astype(real) - 0.5) + noise)
    return WithPrior(
        **vars(sent), prior=jnp.where(own_places(points, sent.h.shape[-1])[None], prior, 0)
    )


def prior_of(sent: Transmission) -> dict[str, Float[Array, "count tx bits"]]:
    """As a keyword argument, if there is one."""
    return {"prior": sent.prior} if isinstance(sent, WithPrior) else {}
