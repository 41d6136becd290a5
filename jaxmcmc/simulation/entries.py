"""The detectors of a run, each with its label and its curves."""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..chain.temperature import Constant, Temperature
from ..channels import Transmission
from ..detection import checked_plan
from ..detectors.base import Detector
from ..detectors.function import AnyDetector, FunctionDetector, is_function
from ..detectors.gibbs import Gibbs
from ..detectors.named import by_name, name_of
from ..model.modulation import Modulation
from ..model.shape import Shape
from .inspection import inspect


@dataclasses.dataclass(frozen=True)
class Entry:
    label: str
    detector: AnyDetector
    fingerprint: dict[str, Any] | None = None  # of a user's function, whose options are unknown
    has_llr: bool = True
    calls_lapack: bool = False  # on a batch; ours never do
    has_stages: bool = False

    def series(self) -> list[dict[str, Any]]:
        """One per curve, in the order of the counts."""
        gibbs = self.detector
        if not isinstance(gibbs, Gibbs):
            return [{"detector": self.label, "alpha": None, "alpha_rule": None, "sweeps": None}]
        alphas: list[float | None]
        if gibbs.alpha is None:
            rule, alphas = "formula", [None]
        elif isinstance(gibbs.alpha, Constant):
            rule, alphas = "tuned", [float(f"{gibbs.alpha.alpha:.6g}")]
        elif isinstance(gibbs.alpha, Temperature):
            rule, alphas = type(gibbs.alpha).__name__.lower(), [None]
        else:
            rule, alphas = "fixed", np.ravel(gibbs.alpha).tolist()
        return [
            {"detector": self.label, "alpha": alpha, "alpha_rule": rule, "sweeps": sweeps}
            for alpha in alphas
            for sweeps in sorted({*gibbs.record, gibbs.sweeps})
        ]

    def soft_series(self) -> list[bool]:
        """By curve: whether it has LLRs. A chain gives them only after its last sweep."""
        last = getattr(self.detector, "sweeps", None)
        return [self.has_llr and curve["sweeps"] in (None, last) for curve in self.series()]


def checked_entries(
    detectors: Any,
    points: Modulation,
    shape: Shape,
    tx: int,
    soft: bool,
    example: Callable[[], Transmission],
) -> list[Entry]:
    """`example` gives the shapes of a few problems."""

    def entry(label: str | None, given: Any) -> Entry:
        if is_function(given):
            own = FunctionDetector(given, label)
            return Entry(own.name, own, **vars(inspect(own, example(), points)))
        detector = given if isinstance(given, Detector) else by_name(given, tx, points, soft)
        if label is None:
            label = given.lower() if isinstance(given, str) else name_of(detector)
        if detector.split_start()[1] is not None:
            raise ValueError(f"{label} has a given init, but simulate draws its own problems")
        return Entry(label, detector, has_stages=checked_plan(detector, shape, soft).has_stages)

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
