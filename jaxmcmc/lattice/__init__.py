"""Integer least squares without bounds: lattice reduction, the closest points, and success rates.

The leading axes of all arrays broadcast. These functions compute in float64 whatever the caller's
setting and return NumPy arrays, so they are not for use under `jit`.
"""

from .basis import Reduction, reduce
from .closest_points import Closest, closest
from .success import Rate, SuccessRate, success_rate

__all__ = ["Closest", "Rate", "Reduction", "SuccessRate", "closest", "reduce", "success_rate"]
