"""The gap of one large chain, from products with a vector and without a matrix.

For the random scan, SciPy's LOBPCG needs a few dozen products however slow the chain is, with a
preconditioner that knows its wells. It is slow to tell close eigenvalues apart, as a hot chain has,
so there Lanczos's method runs. The sequential scan is not reversible, and takes Arnoldi's method.
Every `SiteChain` here has a batch of one.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import linalg

from ..engine.lanes import materialized, put
from ..engine.programs import program
from .exact import SiteChain, Space

TOLERANCE = 1e-6
_LEAST_GAP = 1e-12  # below it, a product's rounding exceeds the residual that TOLERANCE asks for
_SLOW = 1e-4  # below this gap, Lanczos's method would take thousands of products
_HOT = 0.8  # against 1/N: wells that are left this quickly do not hold the chain back
_LOBPCG_ROUNDS, _LOBPCG_STEPS = 5, 50
_MOST_LANCZOS_STEPS = 2000
_ARNOLDI_BASIS, _ARNOLDI_RESTARTS = 32, 40
_MOST_WELLS = 2**11  # the highest of any more count as one
_LEAST_RATE = 1e-14


def reversible_gap(chain: SiteChain, on_product: Callable[[], None]) -> float:
    """The gap if its residual proves a relative error within `TOLERANCE`, and NaN otherwise."""
    size, generator = chain.space.size, _generator(chain)
    wells = _Wells(np.asarray(chain.potential[0]), chain.space, np.asarray(generator.across))
    if wells.gap < _LEAST_GAP:
        return np.nan

    def apply(v: np.ndarray) -> np.ndarray:
        on_product()
        return np.array(_product(generator, v.ravel()))

    diagonal = np.asarray(generator.diagonal) + np.asarray(generator.ground) ** 2
    operator, preconditioner = (
        linalg.LinearOperator((size, size), function, dtype=float)
        for function in (apply, lambda r: r.ravel() / diagonal + wells.solve(r.ravel()))
    )
    # A random start has a share of every eigenvector, so neither method settles on the wrong one.
    gap, v = wells.gap / 4, preconditioner @ np.random.default_rng(0).standard_normal(size)
    is_hot = wells.gap > _HOT / chain.space.sites
    for _ in range(0 if is_hot else _LOBPCG_ROUNDS):
        options = {"M": preconditioner, "tol": TOLERANCE * gap / 2, "maxiter": _LOBPCG_STEPS}
        with warnings.catch_warnings(action="ignore"):  # the residual has the last word
            v = linalg.lobpcg(operator, v[:, None], largest=False, **options)[1].ravel()
        v /= np.linalg.norm(v)
        gap = float(v @ (image := apply(v)))
        # Some eigenvalue lies within the residual's length of the Rayleigh quotient.
        if np.linalg.norm(image - gap * v) <= TOLERANCE * gap:
            return gap
        if gap > _SLOW:
            break
    return _lanczos(apply, v) if gap > _SLOW else np.nan


def _lanczos(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> float:
    """The bare recurrence. ARPACK would spend most of its time on keeping a basis orthogonal.

    One eigenvalue needs no basis: rounding only repeats those that have converged (Paige, 1980).
    """
    v, before = start / np.linalg.norm(start), np.zeros_like(start)
    diagonal, beside = [], [0.0]
    for _ in range(_MOST_LANCZOS_STEPS):
        image = apply(v)
        image -= beside[-1] * before
        diagonal.append(v @ image)
        image -= diagonal[-1] * v
        length = float(np.linalg.norm(image))
        (gap,), vector = eigh_tridiagonal(diagonal, beside[1:], select="i", select_range=(0, 0))
        if 3 * length * abs(vector[-1, 0]) <= TOLERANCE * gap:
            return float(gap)
        beside.append(length)
        v, before = image / length, v
    return np.nan


class _Generator(NamedTuple):
    """π^½ (I − P) π^−½, which is symmetric."""

    diagonal: Float[Array, " states"]
    across: Float[Array, "edges states"]  # minus its entries: √(P(s, t)·P(t, s))
    neighbours: UInt32[Array, "edges states"]  # shifts in their place would run more slowly
    ground: Float[Array, " states"]  # √π


@program
def _generator(chain: SiteChain) -> _Generator:
    space = chain.space
    across = _rows([x / space.sites for _, *moves in _symmetric_entries(chain) for x in moves])
    neighbours = _rows(list(space.neighbours(jnp.arange(space.size, dtype=jnp.uint32))))
    return _Generator(chain.escape()[0], across, neighbours, jnp.sqrt(chain.stationary[0]))


def _rows(rows: list[Array]) -> Array:
    """`jnp.stack` in place, where that would hold every row twice."""
    table = jnp.zeros((len(rows), *rows[0].shape), rows[0].dtype)
    for index, row in enumerate(rows):
        table = put(table, jnp.int32(index), row)
    return table


@program
def _product(generator: _Generator, v: Float[Array, " states"]) -> Float[Array, " states"]:
    """√π's eigenvalue is moved from zero to one, so that the gap is the least."""
    diagonal, across, neighbours, ground = generator

    def add(image: Array, edge: Array) -> tuple[Array, None]:
        return image - across[edge] * v.at[neighbours[edge]].get(mode="promise_in_bounds"), None

    own = diagonal * v + ground * jnp.sum(ground * v)
    return lax.scan(add, own, jnp.arange(len(across), dtype=jnp.uint32), unroll=4)[0]


class _Wells:
    """The chain between wells. A well holds the states whose steepest descent ends in one place.

    The chain is quick within a well, so its slow modes are nearly constant on each. `across` is
    that of `_Generator`.
    """

    label: Int[np.ndarray, " states"]
    profile: Float[np.ndarray, " states"]  # √π, scaled to a length of one in each well
    inverse: Float[np.ndarray, "wells wells"]  # of their generator, with √π's eigenvalue at one
    gap: float  # the whole chain's is no larger, to within rounding

    def __init__(self, potential: np.ndarray, space: Space, across: np.ndarray) -> None:
        label, floor = _labels(potential, space)
        depth, count = floor[label] - potential, len(floor)
        weight = np.exp(depth)
        share = weight / np.bincount(label, weight)[label]
        profile, generator = np.sqrt(share), np.zeros((count, count))
        for entries, ends in zip(across, space.neighbours(np.arange(space.size)), strict=True):
            state = np.flatnonzero(label != label[ends])
            other, entries = ends[state], entries[state]
            half_drop = (potential[state] - potential[other]) / 2
            chance = entries * np.exp(half_drop.clip(max=700))  # P(state, other)
            leaving = np.bincount(label[state], share[state] * chance, count)
            generator += np.diag(leaving)
            pair, shared = label[state] * count + label[other], profile[state] * profile[other]
            generator -= np.bincount(pair, shared * entries, count**2).reshape(count, count)
        stationary = np.bincount(label, np.exp(-potential))
        ground = np.sqrt(stationary / stationary.sum())
        generator += np.outer(ground, ground)
        rates, modes = np.linalg.eigh(generator)
        scaled = modes / rates.clip(min=_LEAST_RATE)
        self.label, self.profile = label, profile
        self.inverse, self.gap = scaled @ modes.T, float(rates[0])

    def solve(self, residual: Float[np.ndarray, " states"]) -> Float[np.ndarray, " states"]:
        """The part of generator⁻¹ @ residual that is constant on each well."""
        totals = np.bincount(self.label, self.profile * residual)
        return self.profile * (self.inverse @ totals)[self.label]


def _labels(
    potential: np.ndarray, space: Space
) -> tuple[Int[np.ndarray, " states"], Float[np.ndarray, " wells"]]:
    """Each state's well, from the deepest up, and each well's least potential."""
    order, rank = np.argsort(potential), np.empty(len(potential), np.int32)
    rank[order] = np.arange(len(potential))  # ranks have no ties, so every descent ends
    end = functools.reduce(np.minimum, space.neighbours(rank), rank)[order]  # by rank
    while not np.array_equal(end, further := end[end]):
        end = further
    bottoms = np.flatnonzero(end == np.arange(len(end)))[:_MOST_WELLS]
    label = np.searchsorted(bottoms, end).clip(max=len(bottoms) - 1)
    return label[rank], potential[order[bottoms]]


def arnoldi_gap(chain: SiteChain, on_product: Callable[[], None]) -> float:
    """1 − |λ₂| if its residual is under a tenth of `TOLERANCE` times that, and NaN otherwise."""
    size, entries = chain.space.size, _symmetric_entries(chain)

    def apply(v: np.ndarray) -> np.ndarray:
        on_product()
        return np.array(_swept(chain, entries, v.ravel()))

    start = apply(np.random.default_rng(0).standard_normal(size))
    if np.linalg.norm(start) < 1e-12:  # independent sites mix in one sweep, and ARPACK would fail
        return 1.0
    operator = linalg.LinearOperator((size, size), apply, dtype=float)
    options = {"ncv": _ARNOLDI_BASIS, "maxiter": _ARNOLDI_RESTARTS}
    for tolerance in (1e-9, 1e-15):
        try:
            (value,), v = linalg.eigs(operator, 1, v0=start, tol=tolerance, **options)
        except linalg.ArpackError:
            break
        image = apply(v.real) + 1j * apply(v.imag)
        residual = image - value * v.ravel()
        if np.linalg.norm(residual) + 1e-16 <= TOLERANCE / 10 * (1 - abs(value)):
            return float(1 - abs(value))
        start = (v.real + v.imag).ravel()
    return np.nan


@program
def _symmetric_entries(chain: SiteChain) -> list[list[Float[Array, " states"]]]:
    """The entries of π^½ P π^−½, for each site's update and each shift of its digit from zero."""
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
    """A sweep's product with v. √π's eigenvalue is moved to zero, so that λ₂ is the largest."""
    for site, (stay, *moves) in enumerate(entries):
        arriving = (x * chain.space.shifted(v, site, k) for k, x in enumerate(moves, 1))
        v = materialized(sum(arriving, stay * v))
    ground = jnp.sqrt(chain.stationary[0])
    return v - ground * jnp.sum(ground * v)


@program
def resistance_bounds(chain: SiteChain) -> Float[Array, " 2"]:
    """A lower and an upper bound on a reversible chain's gap, which hold however small it is.

    Seen as an electrical network, an edge conducts π(s)·P(s, t). With R(s) the resistance of the
    best path from the likeliest state, 1/gap ≤ Σ π(s)·R(s), by Cauchy and Schwarz along those
    paths. Any function's Rayleigh quotient bounds the gap from above, and R itself, cut off at the
    slowest state's, is a good one. Resistances and π are held as logarithms.
    """
    space, potential = chain.space, chain.potential[0]
    stationary = jax.nn.log_softmax(-potential)
    edges = [jnp.log(space.sites) - stationary - rate[0] for rate in chain.log_edge_rates()]

    def shorten(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        path = carry[0]
        longer = map(jnp.logaddexp, space.neighbours(path), edges)
        shorter = functools.reduce(jnp.minimum, longer, path)
        # Any path gives a bound, so a slight gain is not worth another pass.
        return shorter, jnp.any(shorter < path - 0.01)

    first = jnp.full_like(potential, jnp.inf).at[potential.argmin()].set(-jnp.inf)
    path = lax.while_loop(lambda carry: carry[1], shorten, (first, jnp.array(True)))[0]

    trial = jnp.minimum(2 * jnp.exp(path - path[jnp.argmax(stationary + path)]), 1)
    spread = _log_squares(stationary, trial - jnp.vdot(jnp.exp(stationary), trial))
    steps = [
        _log_squares(-r, trial - x) for r, x in zip(edges, space.neighbours(trial), strict=True)
    ]
    upper = jnp.exp(jax.nn.logsumexp(jnp.stack(steps)) - spread) / 2
    most = (1 if chain.scheme.rule == "gibbs" else 2) / space.sites  # by a function of one site
    return jnp.stack([jnp.exp(-jax.nn.logsumexp(stationary + path)), jnp.minimum(upper, most)])


def _log_squares(log_weights: Array, x: Array) -> Array:
    return jax.nn.logsumexp(log_weights + 2 * jnp.log(jnp.abs(x)))
