"""The sequential scan's gap, for a batch of one, by ARPACK's Arnoldi method and with no matrix."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import linalg

from ..engine.lanes import materialized
from ..engine.programs import program
from .chains import SiteChain
from .iterative import TOLERANCE

_BASIS, _RESTARTS = 32, 40


def resolved_gap(chain: SiteChain, on_product: Callable[[], None]) -> float:
    """1 − |λ₂| if its residual is under a tenth of `TOLERANCE` times that, and NaN otherwise."""
    size, entries = chain.space.size, _entries(chain)

    def apply(v: np.ndarray) -> np.ndarray:
        on_product()
        return np.array(_swept(chain, entries, v.ravel()))

    start = apply(np.random.default_rng(0).standard_normal(size))
    if np.linalg.norm(start) < 1e-12:  # independent sites mix in one sweep, and ARPACK would fail
        return 1.0
    operator = linalg.LinearOperator((size, size), apply, dtype=float)
    for tolerance in (1e-9, 1e-15):
        try:
            options = {"v0": start, "ncv": _BASIS, "maxiter": _RESTARTS, "tol": tolerance}
            (value,), v = linalg.eigs(operator, 1, **options)
        except linalg.ArpackError:
            break
        residual = apply(v.real) + 1j * apply(v.imag) - value * v.ravel()
        if np.linalg.norm(residual) + 1e-16 <= TOLERANCE / 10 * (1 - abs(value)):
            return float(1 - abs(value))
        start = (v.real + v.imag).ravel()
    return np.nan


@program
def _entries(chain: SiteChain) -> list[list[Float[Array, " states"]]]:
    """Those of π^½ P π^−½, for each site's update and each shift of its digit from zero."""
    space, potential = chain.space, chain.potential

    def of_site(site: int) -> list[Array]:
        stay, *moves = chain.log_rates(site)
        moves = [
            x + (space.shifted(potential, site, k) - potential) / 2 for k, x in enumerate(moves, 1)
        ]
        return [jnp.exp(x[0]) for x in (stay, *moves)]

    return [of_site(site) for site in range(space.sites)]


@program
def _swept(chain: SiteChain, entries: list[list[Array]], v: Array) -> Float[Array, " states"]:
    """√π's eigenvalue is moved from one to zero, so that λ₂ has the largest modulus."""
    for site, (stay, *moves) in enumerate(entries):
        arriving = (x * chain.space.shifted(v, site, k) for k, x in enumerate(moves, 1))
        v = materialized(sum(arriving, stay * v))
    ground = jnp.sqrt(chain.stationary[0])
    return v - ground * jnp.sum(ground * v)
