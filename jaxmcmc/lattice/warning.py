"""What a status means for a lattice problem."""

import numpy as np

from ..model import status as statuses
from ..model.status import Status

_ADVICE = {
    Status.NONFINITE_INPUT: "y or h holds a NaN or an infinity; mend the input",
    Status.INVALID_NOISE: (
        "noise_cov is not Hermitian positive definite, to within rounding; mend the input"
    ),
    Status.BUDGET_EXHAUSTED: (
        "the search ran out of nodes, so its candidates are not proved the best; raise max_nodes"
    ),
    Status.INSUFFICIENT_PRECISION: (
        "the precision of float64 does not suffice, as h or the answer needs integers beyond 2⁵², "
        "or the rows of h differ too much in size; subtract h @ guess from y, or mark the unknowns "
        "with very short columns or huge variances as real"
    ),
}


def warn_about(status: np.ndarray) -> None:
    statuses.warn_about(status, stacklevel=4, advice=_ADVICE)
