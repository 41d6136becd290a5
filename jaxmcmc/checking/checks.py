"""Each check runs on the default device, and measures how far its answer is from the truth."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..detection import Detection, detect
from ..detectors.named import by_name
from ..engine import platform
from ..model.modulation import as_modulation
from ..simulation.run import simulate
from .truth import Problems, zero_forcing_ber

_COMPARED = 256  # problems. The timed batch repeats them
_ACCELERATOR_BATCHES = 16  # times those of a CPU


class System(NamedTuple):
    size: int
    constellation: str
    snr_db: float
    batch: int  # on a CPU

    def __str__(self) -> str:
        return f"{self.size}×{self.size} {self.constellation}, {self.snr_db:g} dB"

    def draw(self) -> tuple[Problems, jax.Array, jax.Array]:
        """The problems, and y and h for a batch of their copies."""
        problems = Problems.draw(min(_COMPARED, self.batch), *self[:3])
        is_wide = not platform.of(jax.local_devices()[0]).is_serial
        copies = self.batch * (_ACCELERATOR_BATCHES if is_wide else 1) // len(problems.y)
        y, h = (jax.device_put(np.concatenate([x] * copies)) for x in problems[:2])
        return problems, y, h


class Outcome(NamedTuple):
    system: str
    measure: str
    value: float
    limit: float
    vectors_per_second: float
    first_call: float  # seconds, with compiling

    @property
    def has_passed(self) -> bool:
        return bool(self.value <= self.limit)


class Measure(NamedTuple):
    name: str
    of: Callable[[Problems, Detection], Any]


def _llr_error(name: str, expected: Callable[[Problems], np.ndarray]) -> Measure:
    def error(problems: Problems, found: Detection) -> Any:
        right, given = (np.clip(np.asarray(x), -200, 200) for x in (expected(problems), found.llr))
        return np.max(np.abs(given - right) / (1 + np.abs(right)))

    return Measure(f"LLR error against {name}", error)


def _costlier(name: str, bound: Callable[[Problems], np.ndarray]) -> Measure:
    def share(problems: Problems, found: Detection) -> Any:
        return np.mean(~(problems.cost(np.asarray(found.symbols)) <= 1.002 * bound(problems)))

    return Measure(f"share that costs more than {name}", share)


def _lost_information(problems: Problems, found: Detection) -> Any:
    return np.mean(problems.loss(np.asarray(found.llr)) - problems.loss(problems.exact_llr()))


def _errors_over_lmmse(problems: Problems, found: Detection) -> Any:
    bits = problems.labels[problems.sent]
    return np.sum(found.bits != bits) / np.sum(
        (problems.linear_llr(problems.noise_var) > 0) != bits
    )


_NOT_ML = _costlier("ML", Problems.least_cost)
_FAILED = _costlier("the sent vector", lambda p: p.cost(p.points[p.sent]))
_LOST = Measure("bits of information below exact", _lost_information)
_SMALL, _BINARY = System(3, "16qam", 14, 4096), System(10, "bpsk", 10, 4096)
_MEDIUM, _LARGE = System(8, "16qam", 20, 2048), System(40, "16qam", 20, 128)


def _timed(run: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the seconds of a second call and of the first."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - start)
    return result, seconds[1], seconds[0]


def _detector(name: str, system: System, soft: bool, measure: Measure, limit: float) -> Outcome:
    problems, y, h = system.draw()
    points = as_modulation(system.constellation)
    detector = by_name(name, system.size, points)
    found, seconds, first = _timed(
        lambda: detect(y, h, problems.noise_var, constellation=points, detector=detector, soft=soft)
    )
    last = jax.tree.map(lambda x: np.asarray(x)[-len(problems.y) :], found)
    value = float(measure.of(problems, last))
    return Outcome(str(system), measure.name, value, limit, len(y) / seconds, first)


def _gradient() -> Outcome:
    problems, y, h = _SMALL.draw()
    signs = np.resize(1 - 2 * problems.labels[problems.sent], (len(y), _SMALL.size, 4))

    def loss(parts: jax.Array, h: jax.Array, signs: jax.Array) -> jax.Array:
        y = jax.lax.complex(parts[0], parts[1])
        llr = detect(y, h, problems.noise_var, constellation=_SMALL.constellation, soft=True).llr
        assert llr is not None
        return jax.nn.softplus(signs * llr).sum()

    gradient, parts = jax.jit(jax.grad(loss)), jnp.stack([y.real, y.imag])
    found, seconds, first = _timed(lambda: gradient(parts, h, signs))
    ours, exact = np.asarray(found)[:, -len(problems.y) :], problems.exact_gradient()
    gap = 1 - np.vdot(ours, exact) / np.linalg.norm(ours) / np.linalg.norm(exact)
    return Outcome(str(_SMALL), "1 − cosine with exact", float(gap), 0.03, len(y) / seconds, first)


def _simulation(snr_db: float = 15, trials: int = 2**20) -> Outcome:
    """It uses every local device."""
    options: dict[str, Any] = {"tx": 2, "constellation": "qpsk", "progress": False}
    rows, seconds, first = _timed(lambda: simulate("zf", snr_db, trials=trials, **options).rows)
    error = (rows[0]["ber_high"] - rows[0]["ber_low"]) / 3.92
    gap = abs(rows[0]["ber"] - zero_forcing_ber(snr_db, 2)) / error
    measure = "standard errors from zf's closed form"
    return Outcome(f"2×2 qpsk, {snr_db:g} dB", measure, gap, 4.5, trials / seconds, first)


_DETECTORS: dict[str, tuple[str, System, bool, Measure, float]] = {
    "zf": ("zf", _SMALL, True, _llr_error("the closed form", lambda p: p.linear_llr(0)), 0.003),
    "lmmse": (
        "lmmse",
        _MEDIUM,
        True,
        _llr_error("the closed form", lambda p: p.linear_llr(p.noise_var)),
        0.003,
    ),
    "exhaustive": ("exhaustive", _SMALL, True, _llr_error("exact", Problems.exact_llr), 0.003),
    "ep": ("ep", _MEDIUM, True, Measure("bit errors over LMMSE's", _errors_over_lmmse), 0.5),
    "kbest": ("kbest", _SMALL, False, _NOT_ML, 0.01),
    "sphere": ("sphere", _SMALL, False, _NOT_ML, 0),
    "gibbs": ("gibbs", _BINARY, False, _NOT_ML, 0.05),
    "tempering": ("tempering", _BINARY, True, _LOST, 0.02),
    "mix": ("mix", _SMALL, False, _NOT_ML, 0.05),
    "auto": ("auto", _MEDIUM, False, _FAILED, 0.02),
    "auto-soft": ("auto", _SMALL, True, _LOST, 0.02),
    "auto-large": ("auto", _LARGE, True, _FAILED, 0.05),
}
CHECKS: dict[str, Callable[[], Outcome]] = {
    **{name: functools.partial(_detector, *setting) for name, setting in _DETECTORS.items()},
    "gradient": _gradient,
    "simulation": _simulation,
}
