"""Exact analysis of the random-scan chain (the paper's Algorithm 1) over its 2^N BPSK states.

Functions take `y[..., rx]` and `h[..., rx, N]` as `detect` does, and a 1-D `alpha` adds a leading
axis. They compute in float64 whatever the caller's setting and return NumPy arrays, so they are
not for use under `jit`; `jm.tuning` has the differentiable objectives. Times count single-site
updates. A problem with a bad value gives NaN, or a count of −1.
"""

from .bottleneck import bottleneck_ratio, bottleneck_upper_bound, cheeger_bounds
from .gaps import relaxation_time, spectral_gap, spectral_gap_bounds
from .minima import (
    LocalMinima,
    barrier_gap_bound,
    column_condition,
    count_local_minima,
    fast_mixing_alpha,
    gap_upper_bound,
    local_minima,
    many_minima_problem,
    mixing_time_lower_bound,
)
from .spectral import (
    spectrum,
    states,
    stationary_distribution,
    transition_matrix,
)
from .times import hitting_time, mixing_time, total_variation

__all__ = [
    "LocalMinima",
    "barrier_gap_bound",
    "bottleneck_ratio",
    "bottleneck_upper_bound",
    "cheeger_bounds",
    "column_condition",
    "count_local_minima",
    "fast_mixing_alpha",
    "gap_upper_bound",
    "hitting_time",
    "local_minima",
    "many_minima_problem",
    "mixing_time",
    "mixing_time_lower_bound",
    "relaxation_time",
    "spectral_gap",
    "spectral_gap_bounds",
    "spectrum",
    "states",
    "stationary_distribution",
    "total_variation",
    "transition_matrix",
]
