"""What a run compares: detectors, channel, symbols and seed, checked and described."""

import collections
import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .. import channels, theory
from ..chain.temperature import Constant, Temperature
from ..detection import bytes_per_problem
from ..detectors.base import Detector
from ..detectors.gibbs import Gibbs
from ..detectors.named import by_name, name_of
from ..model.modulation import Modulation, as_modulation
from ..model.shape import Shape
from ..support.arrays import as_key, as_real, has_float64

_MAX_SNR_DB = 200


@dataclasses.dataclass(frozen=True)
class Experiment:
    detectors: list[tuple[str, Detector]]
    channel: channels.Channel
    constellation: Modulation
    key: jax.Array
    rx: int
    tx: int
    noise_is_complex: bool
    ml_bound: bool

    @staticmethod
    def checked(
        detectors: Any,
        channel: Any,
        rx: int | None,
        tx: int | None,
        constellation: Any,
        key: Any,
        ml_bound: bool = False,
    ) -> "Experiment":
        points = as_modulation(constellation)
        channel = channels.resolve(channel, rx, tx, points)
        rx, tx, is_complex = channels.channel_shape(channel, points)
        labelled = _labelled(detectors, tx, points)
        experiment = Experiment(
            labelled, channel, points, as_key(key), rx, tx, is_complex, ml_bound
        )
        for label, detector in labelled:
            bytes_per_problem(detector, experiment.real_shape)
            if detector.given_start is not None:
                raise ValueError(f"{label} has a given init, but simulate draws its own problems")
        return experiment

    @property
    def real_shape(self) -> Shape:
        return Shape(self.rx * (1 + self.noise_is_complex), self.constellation.choices(self.tx))

    @property
    def bits_per_vector(self) -> int:
        return int(self.constellation.widths(self.tx).sum())

    def settings(self) -> dict[str, Any]:
        """Two runs with equal settings count the same errors."""
        points = self.constellation
        words = np.asarray(jax.random.key_data(self.key)).tolist()
        return {
            "rx": self.rx,
            "tx": self.tx,
            "constellation": points.name or list(points.levels),
            "bits_per_symbol": points.bits_per_symbol,
            "bits_per_vector": self.bits_per_vector,
            "channel": describe(self.channel),
            "detectors": [{"name": label} | describe(d) for label, d in self.detectors],
            "seed": sum(word << 32 * place for place, word in enumerate(reversed(words))),
            "precision": "float64" if has_float64() else "float32",
            "ml_bound": self.ml_bound,
        }

    def series(self) -> list[dict[str, Any]]:
        """One entry per curve, in the order of the counts."""
        return [entry for label, detector in self.detectors for entry in _series(label, detector)]

    def formula_alphas(self, snr_db: float) -> list[float | None]:
        """By series: the formula's α for a channel of average strength, where it is in use."""
        points, sites = self.constellation, self.real_shape.sites
        half_step = float(np.diff(points.levels).min()) / 2
        gain = self.rx / self.tx * half_step**2 * (1 + self.noise_is_complex) / points.energy
        own_db = snr_db + 10 * np.log10(gain)
        alphas: list[float | None] = []
        for label, detector in self.detectors:
            alpha = None
            if isinstance(detector, Gibbs) and detector.alpha is None:
                is_squared = detector.energy == "squared"
                value = theory.alpha(sites, own_db) if is_squared else theory.norm2_alpha(own_db)
                alpha = float(f"{value:.5g}")
            alphas += [alpha] * len(_series(label, detector))
        return alphas


def snr_values(snr_db: Any) -> list[float]:
    values = np.asarray(as_real("snr_db", snr_db), float)
    if values.ndim > 1 or values.size == 0 or not np.all(np.abs(values) <= _MAX_SNR_DB):
        raise ValueError(
            f"snr_db must be one or more numbers from -{_MAX_SNR_DB} to {_MAX_SNR_DB}; got {snr_db}"
        )
    # Rounded, so that 0.1 + 0.2 dB resumes the point at 0.3 dB.
    return list(dict.fromkeys((values.ravel().round(9) + 0.0).tolist()))


def describe(value: Any) -> Any:
    """A module's options as JSON. A large array stands as a digest of its single-precision form."""
    if isinstance(value, eqx.Module):
        fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": type(value).__name__} | fields
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        if array.ndim <= 1 and np.isrealobj(array):
            return array.tolist()
        single = np.ascontiguousarray(array.round(6) + 0, np.complex64)
        return {"shape": list(array.shape), "sha256": hashlib.sha256(single.data).hexdigest()[:16]}
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def _labelled(detectors: Any, tx: int, points: Modulation) -> list[tuple[str, Detector]]:
    if isinstance(detectors, str | Detector):
        detectors = [detectors]
    if not isinstance(detectors, Mapping | list | tuple) or not detectors:
        raise ValueError(f"detectors must be a non-empty list or dict; got {detectors!r}")
    is_labelled = isinstance(detectors, Mapping)
    labelled = []
    for entry in detectors:
        given = detectors[entry] if is_labelled else entry
        detector = given if isinstance(given, Detector) else by_name(given, tx, points)
        name = given.lower() if isinstance(given, str) else name_of(detector)
        labelled.append((str(entry) if is_labelled else name, detector))
    curves = collections.Counter(
        tuple(entry.values()) for label, detector in labelled for entry in _series(label, detector)
    )
    (label, *_), copies = curves.most_common(1)[0]
    if copies > 1:
        raise ValueError(
            f"two rows of the results would both read {label!r} with the same alpha and sweeps; "
            "drop one, or name each in a dict of detectors"
        )
    return labelled


def _series(label: str, detector: Detector) -> list[dict[str, Any]]:
    if not isinstance(detector, Gibbs):
        return [{"detector": label, "alpha": None, "alpha_rule": None, "sweeps": None}]
    alphas: list[float | None]
    if detector.alpha is None:
        rule, alphas = "formula", [None]
    elif isinstance(detector.alpha, Constant):
        rule, alphas = "tuned", [float(f"{detector.alpha.alpha:.6g}")]
    elif isinstance(detector.alpha, Temperature):
        rule, alphas = type(detector.alpha).__name__.lower(), [None]
    else:
        rule, alphas = "fixed", np.ravel(detector.alpha).tolist()
    return [
        {"detector": label, "alpha": alpha, "alpha_rule": rule, "sweeps": sweeps}
        for alpha in alphas
        for sweeps in sorted({*detector.record, detector.sweeps})
    ]
