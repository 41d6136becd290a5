"""What a run compares: detectors, channel, symbols and seed, checked and described."""

import collections
import dataclasses
import hashlib
import math
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .. import channels, theory
from ..chain.own_code import own_trace
from ..chain.sampler import Sampler
from ..chain.temperature import Constant, Temperature
from ..channels.transmission import Calibrated, calibrated, channel_shape, has_closed_form, resolve
from ..detectors.base import Detector
from ..detectors.chains import ChainDetector
from ..detectors.function import EXAMPLE_BATCH, AnyDetector, FunctionDetector, is_function
from ..detectors.named import by_name, name_of
from ..detectors.tile import checked_plan
from ..engine import platform
from ..engine.programs import Parted
from ..engine.tracing import Trace, digest_of, is_ours, own_modules
from ..model.alphabet import Shape
from ..model.grid import Grid, Mixed
from ..model.inputs import Inputs
from ..model.modulation import Modulation, as_modulation, on_grid_if_possible, shape_of
from ..model.table import Relabelled, Table
from ..support.arrays import as_key, as_seed, has_float64
from ..support.storage import library_versions
from .scoring import draw_chunks, received

_MAX_CSI_ERROR = 10**6


@dataclasses.dataclass(frozen=True)
class Entry:
    """One detector of a run."""

    label: str
    detector: AnyDetector
    trace: Trace | None = None  # of a user's function, sampler or temperature
    has_llr: bool = True
    calls_lapack: bool = False  # on a batch; ours never do
    has_stages: bool = False
    records: int = 0  # in a function's history

    def series(self) -> list[dict[str, Any]]:
        """One per curve, in the order of the counts."""
        chain = self.detector
        plain: dict[str, Any] = {"detector": self.label}
        plain |= dict.fromkeys(("alpha", "alpha_rule", "sweeps"))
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

    def final_series(self) -> list[bool]:
        """By curve: whether it is an answer, and not a record on the way. Only those have LLRs."""
        lengths = [(curve["sweeps"], curve.get("steps")) for curve in self.series()]
        return [length == lengths[-1] for length in lengths]


@dataclasses.dataclass(frozen=True)
class Experiment:
    """All that fixes a run's draws and detectors, except for its SNRs."""

    entries: list[Entry]
    channel: channels.Channel
    constellation: Modulation
    key: jax.Array
    rx: int
    tx: int
    noise_is_complex: bool
    csi_error: float
    ml_bound: bool
    soft: bool
    has_prior: bool

    @staticmethod
    def checked(
        detectors: Any,
        channel: Any,
        rx: int | None,
        tx: int | None,
        constellation: Any,
        key: Any,
        csi_error: Any = 0.0,
        ml_bound: bool = False,
        soft: bool = False,
        has_prior: bool = False,
    ) -> "Experiment":
        if has_prior and ml_bound:
            raise ValueError("ml_bound does not hold for a detector with a prior; leave one out")
        soft = bool(soft) or has_prior
        points = on_grid_if_possible(as_modulation(constellation), soft)
        channel = resolve(channel, rx, tx, points)
        rx, tx, is_complex = channel_shape(channel, points)
        if not (isinstance(csi_error, numbers.Real) and 0 <= float(csi_error) <= _MAX_CSI_ERROR):
            raise ValueError(
                f"csi_error must be a variance from 0 to {_MAX_CSI_ERROR:,}; got {csi_error!r}"
            )
        options = float(csi_error), bool(ml_bound), soft, has_prior
        channel = calibrated(channel)
        bare = Experiment([], channel, points, as_key(key), rx, tx, is_complex, *options)
        return dataclasses.replace(bare, entries=_checked_entries(detectors, bare))

    def example(self) -> Inputs:
        """The shapes of a few problems, as a detector gets them."""
        points, tickets = self.constellation, np.zeros((1, 6), np.uint32)
        prior = np.zeros(()) if self.has_prior else None

        def draw(*args: Any) -> Inputs:
            return received(draw_chunks(*args), points)

        args = self.channel, 0.0, tickets, points, EXAMPLE_BATCH, 0.0, prior
        return dataclasses.replace(eqx.filter_eval_shape(draw, *args), constellation=points)

    @property
    def real_shape(self) -> Shape:
        shape = shape_of(self.constellation, self.rx, self.tx, self.noise_is_complex)
        return dataclasses.replace(shape, has_prior=self.has_prior)

    @property
    def bits_per_vector(self) -> int:
        return int(self.constellation.widths(self.tx).sum())

    def settings(self) -> dict[str, Any]:
        """Two runs with equal settings count the same errors."""
        points, channel = self.constellation, self.channel
        settings = {
            "rx": self.rx,
            "tx": self.tx,
            "constellation": _describe_constellation(points),
            "bits_per_symbol": points.bits_per_symbol,
            "bits_per_vector": self.bits_per_vector,
            "channel": _describe(channel.own if isinstance(channel, Calibrated) else channel),
            "detectors": [_describe_entry(entry) for entry in self.entries],
            "seed": as_seed(self.key),
            "precision": "float64" if has_float64() else "float32",
            "csi_error": self.csi_error,
            "ml_bound": self.ml_bound,
            "soft": self.soft,
            "has_prior": self.has_prior,
        }
        if isinstance(channel, Calibrated):
            settings["own channel"] = _channel_fingerprint(channel)
        return settings

    def correlations(self) -> dict[str, list[float | None]]:
        """A Kronecker channel's ρ at each end, for labels. Its settings hold only digests."""
        if type(channel := self.channel) is not channels.Kronecker:
            return {}
        return {"correlations": [_exponent(channel.rx_root), _exponent(channel.tx_root)]}

    def series(self) -> list[dict[str, Any]]:
        """One entry per curve, in the order of the counts."""
        return [curve for entry in self.entries for curve in entry.series()]

    def soft_series(self) -> list[bool]:
        return [self.soft and e.has_llr and last for e in self.entries for last in e.final_series()]

    def formula_alphas(self, snr_db: float) -> list[float | None]:
        """By series: the formula's α for a channel of average strength, where it is in use."""
        points, sites = self.constellation, self.real_shape.dimensions
        half_step, energy = float(points.least_distance) / 2, float(points.energy)
        gain = self.rx / self.tx * half_step**2 * (2 if self.noise_is_complex else 1) / energy
        own_db = snr_db + 10 * math.log10(gain / (1 + self.csi_error * 10 ** (snr_db / 10)))
        alphas: list[float | None] = []
        for entry in self.entries:
            alpha, detector = None, entry.detector
            if isinstance(detector, ChainDetector) and detector.alpha is None:
                is_squared = detector.energy == "squared"
                value = theory.alpha(sites, own_db) if is_squared else theory.norm2_alpha(own_db)
                alpha = float(f"{value:.5g}")
            alphas += [alpha] * len(entry.series())
        return alphas


def _checked_entries(detectors: Any, experiment: Experiment) -> list[Entry]:
    if isinstance(detectors, str | Detector) or callable(detectors):
        detectors = [detectors]
    if not isinstance(detectors, Mapping | list | tuple) or not detectors:
        raise ValueError(f"detectors must be a non-empty list or dict; got {detectors!r}")
    if isinstance(detectors, Mapping):
        entries = [_entry(str(label), given, experiment) for label, given in detectors.items()]
    else:
        entries = [_entry(None, given, experiment) for given in detectors]
    refuse_twins([curve for entry in entries for curve in entry.series()])
    return entries


def refuse_twins(series: list[dict[str, Any]]) -> None:
    curves = collections.Counter(tuple(curve.values()) for curve in series)
    (label, *_), copies = curves.most_common(1)[0]
    if copies > 1:
        raise ValueError(
            f"two rows of the results would both read {label!r} with the same alpha and sweeps; "
            "drop one, or name each in a dict of detectors"
        )


def _entry(label: str | None, given: Any, experiment: Experiment) -> Entry:
    if is_function(given):
        return _function_entry(FunctionDetector(given, label), experiment.example())
    points, tx, soft = experiment.constellation, experiment.tx, experiment.soft
    detector = given if isinstance(given, Detector) else by_name(given, tx, points, soft)
    if label is None:
        label = given.lower() if isinstance(given, str) else name_of(detector)
    if detector.split_start()[1] is not None:
        raise ValueError(f"{label} has a given init, but simulate draws its own problems")
    has_stages = checked_plan(detector, experiment.real_shape, soft).has_stages
    trace = own_trace(detector, experiment.example()) if own_modules(detector) else None
    return Entry(label, detector, trace, has_stages=has_stages)


def _function_entry(detector: FunctionDetector, example: Inputs) -> Entry:
    """Trace it on the shapes of `example`, which refuses an answer that does not fit them."""
    points = example.constellation
    answer = jax.jit(lambda own, seed, arrays: tuple(own.answer(points, seed=seed, **arrays)))
    seed = np.zeros(2, np.uint32) if detector.as_its_key else None
    lowered = answer.lower(detector, seed, example.arrays)
    _, llr, history, *_ = lowered.out_info
    records = 0 if history is None else history.symbols.shape[1]
    trace, calls_lapack = detector.trace(example), "@lapack_" in lowered.as_text()
    return Entry(detector.name, detector, trace, llr is not None, calls_lapack, records=records)


def _fingerprint(own: PyTree, trace: Trace) -> dict[str, Any]:
    """The digests of its arrays and of its trace, which a run stores."""
    # A trace changes with the libraries, so it counts only against one from the same.
    versions = library_versions()
    setting = [f"{name} {versions[name]}" for name in ("jaxmcmc", "jax", "equinox")]
    name = f"traced by {', '.join(setting)}, on {platform.default_device().platform}"
    code = {name: trace.digest} if trace.is_whole else {}
    return {"weights": digest_of(jax.tree.leaves(Parted.of(own))), "code": code}


def _channel_fingerprint(channel: Calibrated) -> dict[str, Any]:
    """A closed form of its power is its code too."""
    power = np.round(channel.gram, 5) + 0 if has_closed_form(channel.own) else None
    return _fingerprint((channel.own, power), channel.trace)


def _exponent(root: Any) -> float | None:
    """The ρ of a correlation ρ^|i − k| with this root, if it is of that form."""
    matrix, places = np.asarray(root) @ np.asarray(root).conj().T, np.arange(len(root))
    rho = round(float(matrix[0, 1].real), 6) + 0.0 if len(root) > 1 else 0.0
    return rho if np.allclose(matrix, rho ** np.abs(places - places[:, None]), atol=1e-4) else None


def _describe_entry(entry: Entry) -> dict[str, Any]:
    detector = entry.detector
    if isinstance(detector, FunctionDetector):
        options, own = {"type": "function"}, detector.weights
    else:
        options, own = _describe(detector), tuple(own_modules(detector))
    return {"name": entry.label} | options | (_fingerprint(own, entry.trace) if entry.trace else {})


def _describe(value: Any) -> Any:
    """A module's options as JSON. A large array stands as a digest of its single-precision form."""
    if isinstance(value, Sampler | Temperature) and not is_ours(value):
        return {"type": type(value).__name__}  # its entry's digests stand for the rest
    if isinstance(value, eqx.Module):
        fields = {f.name: _describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": type(value).__name__} | fields
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        if array.ndim <= 1 and np.isrealobj(array):
            return array.tolist()
        single = np.ascontiguousarray(array.round(6) + 0, np.complex64)
        return {"shape": list(array.shape), "sha256": hashlib.sha256(single.data).hexdigest()[:16]}
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def _describe_constellation(points: Modulation) -> Any:
    """A name, real levels, a caller's points by their parts, or a list with one for each stream."""
    if isinstance(points, Grid | Mixed):
        return points.name or list(points.levels)
    table = points.table if isinstance(points, Relabelled) else points
    assert isinstance(table, Table)
    streams = [
        name or _by_parts(column[:size])
        for name, size, column in zip(table.names, table.sizes, table.points.T, strict=True)
    ]
    return streams if table.is_per_stream else streams[0]


def _by_parts(points: np.ndarray) -> dict[str, list[float] | None]:
    imag = points.imag.tolist() if np.iscomplexobj(points) else None
    return {"real": points.real.tolist(), "imag": imag}
