"""What zero forcing and LMMSE share."""

from typing import ClassVar

import equinox as eqx

from ..model.shape import Shape
from ..search.linear_model import model_workspace
from .base import Detector, Plan


class LinearDetector(Detector):
    filter_depends_on: ClassVar[tuple[str, ...]] = ()  # beside h
    widely_linear: bool = eqx.field(static=True, default=False)

    def __init__(self, *, widely_linear: bool = False) -> None:
        self.widely_linear = bool(widely_linear)

    def plan(self, shape: Shape, soft: bool) -> Plan:
        workspace = shape.sites * shape.levels + model_workspace(shape, self.widely_linear)
        return Plan(workspace, matrices_depend_on=self.filter_depends_on)
