"""The detectors of a run, each with its label and its curves."""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..chain.own_code import own_trace
from ..chain.temperature import Constant, Temperature
from ..detection import checked_plan
from ..detectors.base import Detector
from ..detectors.chains import ChainDetector
from ..detectors.function import AnyDetector, FunctionDetector, is_function
from ..detectors.named import by_name, name_of
from ..engine.retracing import Trace
from ..model.inputs import Inputs
from ..model.modulation import Modulation
from ..model.shape import Shape
from ..support.modules import own_modules
from .inspection import inspect


@dataclasses.dataclass(frozen=True)
class Entry:
    label: str
    detector: AnyDetector
    trace: Trace | None = None  # of a user's function, kernel or temperature
    has_llr: bool = True
    calls_lapack: bool = False  # on a batch; ours never do
    has_stages: bool = False
    records: int = 0  # in a function's history

    def series(self) -> list[dict[str, Any]]:
        """One per curve, in the order of the counts."""
        chain = self.detector
        plain: dict[str, Any] = {
            "detector": self.label,
            "alpha": None,
            "alpha_rule": None,
            "sweeps": None,
        }
        if not isinstance(chain, ChainDetector):
            return [*(plain | {"steps": step + 1} for step in range(self.records)), plain]
        alphas: list[float | None]
        if chain.alpha is None:
            rule, alphas = "formula", [None]
        elif isinstance(chain.alpha, Constant):
            rule, alphas = "tuned", [float(f"{chain.alpha.alpha:.6g}")]
        elif isinstance(chain.alpha, Temperature):
            rule, alphas = type(chain.alpha).__name__.lower(), [None]
        else:
            rule, alphas = "fixed", np.ravel(chain.alpha).tolist()
        return [
            plain | {"alpha": alpha, "alpha_rule": rule, chain.unit: length}
            for alpha in alphas
            for length in sorted({*chain.record, chain.length})
        ]

    def soft_series(self) -> list[bool]:
        """By curve: whether it has LLRs. A chain gives them only at its end."""
        lengths = [(curve["sweeps"], curve.get("steps")) for curve in self.series()]
        return [self.has_llr and length == lengths[-1] for length in lengths]


def checked_entries(
    detectors: Any,
    points: Modulation,
    shape: Shape,
    tx: int,
    soft: bool,
    example: Callable[[], Inputs],
) -> list[Entry]:
    """`example` gives the shapes of a few problems."""

    def entry(label: str | None, given: Any) -> Entry:
        if is_function(given):
            own = FunctionDetector(given, label)
            return Entry(own.name, own, **vars(inspect(own, example())))
        detector = given if isinstance(given, Detector) else by_name(given, tx, points, soft)
        if label is None:
            label = given.lower() if isinstance(given, str) else name_of(detector)
        if detector.split_start()[1] is not None:
            raise ValueError(f"{label} has a given init, but simulate draws its own problems")
        has_stages = checked_plan(detector, shape, soft).has_stages
        trace = own_trace(detector, example()) if own_modules(detector) else None
        return Entry(label, detector, trace, has_stages=has_stages)

    if isinstance(detectors, str | Detector) or callable(detectors):
        detectors = [detectors]
    if not isinstance(detectors, Mapping | list | tuple) or not detectors:
        raise ValueError(f"detectors must be a non-empty list or dict; got {detectors!r}")
    if isinstance(detectors, Mapping):
        entries = [entry(str(label), given) for label, given in detectors.items()]
    else:
        entries = [entry(None, given) for given in detectors]

    curves = collections.Counter(tuple(curve.values()) for e in entries for curve in e.series())
    (label, *_), copies = curves.most_common(1)[0]
    if copies > 1:
        raise ValueError(
            f"two rows of the results would both read {label!r} with the same alpha and sweeps; "
            "drop one, or name each in a dict of detectors"
        )
    return entries
