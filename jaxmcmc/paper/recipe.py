"""What a recipe takes and gives."""

from typing import NamedTuple

from matplotlib.figure import Figure

from ..support.tables import Rows

Drawing = tuple[Rows, Figure]


class Effort(NamedTuple):
    quick: bool
    seed: int
    progress: bool

    def trials(self, full: int) -> int:
        return full // 20 if self.quick else full
