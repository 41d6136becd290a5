"""Why one problem's answer is in doubt."""

import enum


class Status(enum.IntEnum):
    """The values of `Detection.status`. `Status(code).message` says what to do."""

    OK = 0
    NONFINITE_INPUT = 1
    INVALID_NOISE = 2
    BUDGET_EXHAUSTED = 3

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "nothing is in doubt",
    Status.NONFINITE_INPUT: (
        "y, h, prior or init holds a NaN or a value too large for its precision; mend the input"
    ),
    Status.INVALID_NOISE: (
        "noise_var is negative or not finite, or noise_cov is not Hermitian positive definite; "
        "mend the input"
    ),
    Status.BUDGET_EXHAUSTED: (
        "the sphere decoder ran out of nodes, so its best answer is not proven ML; "
        "raise max_nodes or give it a better init"
    ),
}
