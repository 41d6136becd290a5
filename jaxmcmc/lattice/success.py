"""How often integer least squares finds the true integers."""

import dataclasses
import math
import numbers
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..model.status import Status
from ..support.arrays import as_key
from ..support.checks import check_result, whole_number
from . import inputs
from .basis import reduced_basis
from .inputs import warn_about
from .nearest import SAMPLE, Group, Solve, nearest, neighbours_for, run_blocks

_LEAST_CELL = 2.0**-44  # in deviations. In a smaller one, a draw has too few digits for its place


class Rate(NamedTuple):
    """A share of the trials, with Clopper and Pearson's 95% interval.

    Attributes:
        rate: The share, `[...]`.
        low: The lower end of the interval, `[...]`.
        high: Its upper end, `[...]`.
    """

    rate: Float[np.ndarray, "*batch"]
    low: Float[np.ndarray, "*batch"]
    high: Float[np.ndarray, "*batch"]


@dataclasses.dataclass(frozen=True)
class SuccessRate:
    """What `success_rate` found. The three rates add up to one, and a bad covariance gives NaN.

    Attributes:
        right: The `Rate` of fixes that were accepted and are the true integers.
        wrong: That of fixes that were accepted and are not.
        refused: That of fixes that failed the ratio test, or whose search ran out of nodes.
        bootstrapped: Teunissen's success rate of rounding one reduced unknown after the other, Π
            (2Φ(1/(2σᵢ)) − 1), `[...]`. It is a lower bound on `right` without a ratio test.
        status: `[...]`. It is `BUDGET_EXHAUSTED` if any trial's search ran out of nodes, and
            `INSUFFICIENT_PRECISION` if the errors span too many integers for float64.
    """

    right: Rate
    wrong: Rate
    refused: Rate
    bootstrapped: Float[np.ndarray, "*batch"]
    status: Int[np.ndarray, "*batch"]


def success_rate(
    noise_cov: Any,
    trials: int = 10_000,
    *,
    ratio: float = 1.0,
    key: Any = 0,
    max_nodes: int = inputs.MAX_NODES,
) -> SuccessRate:
    """How often `closest` finds the true integers from floats with Gaussian errors, by Monte Carlo.

    Args:
        noise_cov: The floats' covariance, `[..., n, n]`. A complex one means circular errors.
        trials: The draws for each covariance. All get the same standard draws.
        ratio: A fix is accepted if the second cost is at least this many times the first.
        key: A JAX key or an integer seed.
        max_nodes: The search's budget for each trial.

    Returns:
        A `SuccessRate`, with the rates of right, wrong and refused fixes for each covariance,
        `[...]`.

    Examples:
        >>> found = success_rate([[0.25]], 1000)
        >>> bool(found.right.low < found.bootstrapped < found.right.high)
        True
    """
    trials = whole_number("trials", trials, 1, 10**10)
    max_nodes = whole_number("max_nodes", max_nodes, 1, 2**31 - 1)
    if not (isinstance(ratio, numbers.Real) and 1 <= float(ratio) < math.inf):
        raise ValueError(f"ratio is the second cost over the first, so at least 1; got {ratio!r}")
    given, seed = inputs.as_covariance(noise_cov), jax.random.key_data(as_key(key)).tolist()
    (*batch, _, size), is_complex = given.shape, np.iscomplexobj(given)
    inputs.check_size(size, size, is_complex)
    count, n, k = math.prod(batch), size * (1 + is_complex), 1 if ratio == 1 else 2
    check_result(128.0 * count)
    flat, lock = given.reshape(count, size, size), threading.Lock()
    counts, status = np.zeros((3, count), np.int64), np.zeros(count, np.int32)
    bootstrapped = np.zeros(count)

    def prepare(matrices: slice) -> Solve:
        covariance = inputs.real_matrices(flat[matrices], is_complex) / (1 + is_complex)
        basis = reduced_basis(None, covariance)
        upper = basis.upper
        half_cell = np.abs(np.linalg.diagonal(upper)) * basis.unit[:, None] / 2
        is_too_wide = (basis.status == Status.OK) & (half_cell.min(1) < _LEAST_CELL)
        basis.status[is_too_wide] = Status.INSUFFICIENT_PRECISION
        is_valid = (basis.status == Status.OK)[:, None]
        deviation = np.where(is_valid, 1 / basis.unit[:, None], 0)
        status[matrices], bootstrapped[matrices] = basis.status, _within(half_cell).prod(1)

        def draw(first: int, size: int) -> Float[np.ndarray, "matrices size n"]:
            """Whitened errors are standard in every orthonormal frame, so also in `upper`'s."""
            errors = np.random.default_rng([*seed, first]).standard_normal((size, n))
            return errors * deviation[..., None]

        def solve(uses: slice) -> None:
            z = draw(uses.start, uses.stop - uses.start)
            x, cost, is_proved = nearest(upper, z, k, neighbours, max_nodes, is_valid)
            is_accepted = is_proved & (cost[..., -1] >= ratio * cost[..., 0])
            is_wrong = x[:, :, 0].any(2)  # a lattice looks the same from each of its points
            with lock:
                kinds = is_accepted & ~is_wrong, is_accepted & is_wrong, ~is_accepted
                counts[:, matrices] += np.sum(kinds, 2)
                status[matrices][(is_valid & ~is_proved).any(1)] = Status.BUDGET_EXHAUSTED

        neighbours = neighbours_for(upper, lambda: draw(0, SAMPLE), k, trials)
        return solve

    run_blocks([Group(count, trials, prepare)], n * n, 2 * n)
    warn_about(status)
    is_known = np.isin(status, (Status.OK, Status.BUDGET_EXHAUSTED))

    def shaped(x: np.ndarray) -> Any:
        return np.where(is_known, x, np.nan).reshape(batch)[()]

    right, wrong, refused = (Rate(*map(shaped, _share(events, trials))) for events in counts)
    return SuccessRate(right, wrong, refused, shaped(bootstrapped), status.reshape(batch))


def _within(x: np.ndarray) -> np.ndarray:
    """2Φ(x) − 1."""
    return special.erf(x / np.sqrt(2))


def _share(events: np.ndarray, trials: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    others = trials - events
    low = np.where(events > 0, special.betaincinv(np.maximum(events, 1), others + 1, 0.025), 0)
    high = np.where(others > 0, special.betaincinv(events + 1, np.maximum(others, 1), 0.975), 1)
    return events / trials, low, high
