"""The checks of `detect`: a detector, a system, and how near the truth it must come."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..detectors.detect import Detection, detect
from ..detectors.gibbs import Gibbs
from ..detectors.named import by_name
from ..engine import platform
from ..model.modulation import Constellation, as_modulation
from . import fields, systems
from .outcome import Finding, Outcome, Skipped, copies_for, relative_error, run
from .systems import System
from .truth import LARGEST_EXACT_LLR, NEAR_TIE, Problems

# A measure gives a value for each problem of each copy.
Measure = Callable[[Problems, Any], np.ndarray]


class Goal(NamedTuple):
    name: str
    of: Measure
    over_problems: Callable[..., Any]
    limit: float

    def finding(self, problems: Problems, found: Detection) -> Finding:
        values = self.of(problems, found)[:, fields.is_good(problems)]
        return Finding(self.name, self.over_problems(values), self.limit)


class Case(NamedTuple):
    detector: Any  # a name, an instance or a function
    system: System
    soft: bool
    goal: Goal
    # The share of the problems that may get another answer on the CPU. Rounding can turn a tie, or
    # send a search or a chain another way.
    drift: float = 0.02
    is_random: bool = False
    stages: Mapping[str, Callable[[Any], np.ndarray]] = {}

    def outcome(self) -> Outcome:
        problems, device = self.system.draw(), platform.default_device()
        is_double = problems.y.dtype == np.float64
        if is_double and platform.with_float64(device) is None:
            raise Skipped("no device has float64")
        count = len(problems.y)
        copies = copies_for(self.system.batch, count)
        arrays = *fields.spoiled(problems), problems.prior, problems.noise_cov
        ran = run(self._detection(problems), *arrays, copies=copies, on_host=is_double)
        places = {place.platform for x in jax.tree.leaves(ran.answer) for place in x.devices()}
        found, good = _by_copy(ran.answer, count), fields.is_good(problems)

        findings = [self.goal.finding(problems, found), *fields.findings(problems, found)]
        findings.append(Finding("other devices with the answer", len(places - {device.platform})))
        first = jax.tree.map(lambda x: x[:1], found)
        if not self.is_random:
            unequal = fields.differs(found, first) & good
            findings.append(Finding("problems unlike their first copy", unequal.sum()))
        if ran.on_cpu is not None:
            unequal = fields.differs(first, _by_copy(ran.on_cpu, count))[:, good]
            findings.append(Finding("share unlike the CPU's", unequal.mean(), self.drift))
        stages = {name: np.mean(has_run(found)[:, good]) for name, has_run in self.stages.items()}
        return ran.outcome(self.system, copies * count, findings, **stages)

    def _detection(self, problems: Problems) -> Callable[..., Detection]:
        name, detector = problems.constellation, self.detector
        points = Constellation(problems.points) if name == "own points" else name
        if isinstance(detector, str):
            detector = by_name(detector, self.system.tx, as_modulation(points))
        options: dict[str, Any] = {"constellation": points, "detector": detector, "soft": self.soft}
        return lambda y, h, prior, noise_cov: detect(
            y, h, problems.noise_var, prior=prior, noise_cov=noise_cov, **options
        )


def _by_copy(found: Detection, count: int) -> Any:
    return jax.tree.map(lambda x: np.asarray(x).reshape(-1, count, *x.shape[1:]), found)


def _llr_error(name: str, expected: Callable[[Problems], np.ndarray], most: float = np.inf) -> Goal:
    def error(problems: Problems, found: Any) -> np.ndarray:
        given, right = (np.clip(x, -most, most) for x in (found.llr, expected(problems)))
        return relative_error(given, right).max((-2, -1))

    return Goal(f"LLR error against {name}", error, np.max, 0.003)


def _costlier(name: str, rival: Callable[[Problems], np.ndarray], limit: float) -> Goal:
    def is_costlier(problems: Problems, found: Any) -> np.ndarray:
        return problems.excess(problems.indices(found.bits), rival(problems)) > NEAR_TIE

    return Goal(f"share that costs more than {name}", is_costlier, np.mean, limit)


def _lost_information(problems: Problems, found: Any) -> np.ndarray:
    bits = problems.labels[problems.sent][0].size
    return (problems.loss(found.llr) - problems.loss(problems.exact_llr)) / bits / np.log(2)


def _divergence(problems: Problems, found: Any) -> np.ndarray:
    """Kullback and Leibler's, from the exact LLRs, in bits per bit."""
    given, exact = (np.logaddexp(0, np.stack([x, -x], -1)) for x in (found.llr, problems.exact_llr))
    return np.sum(np.exp(-exact) * (given - exact), -1).mean((-2, -1)) / np.log(2)


def _errors_over_lmmse(problems: Problems, found: Any) -> np.ndarray:
    bits = problems.labels[problems.sent]
    linear = np.mean((problems.linear_llr(problems.noise_var) > 0) != bits)
    return np.mean(found.bits != bits, (-2, -1)) / linear


def _lacks_true_proof(problems: Problems, found: Any) -> np.ndarray:
    return ~found.proved | _not_ml(0).of(problems, found)


def _has_false_proof(problems: Problems, found: Any) -> np.ndarray:
    return found.proved & _not_ml(0).of(problems, found)


def _exceeds(count: str, bound: float) -> Callable[[Any], np.ndarray]:
    return lambda found: found.stats[count] > bound


def _zero_forcing(y: jax.Array, h: jax.Array, noise_var: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A user's function for BPSK, which relies on the precision that `detect` sets."""
    inverse = jnp.linalg.inv(h.mT @ h)
    estimate = (inverse @ h.mT @ y[..., None])[..., 0]
    variance = noise_var * jnp.diagonal(inverse, axis1=1, axis2=2)
    return estimate, (-2 * estimate / variance)[..., None]


_not_ml = functools.partial(_costlier, "ML", lambda problems: problems.best_two[0])
_failed = functools.partial(_costlier, "the sent vector", lambda problems: problems.sent)
_PROVED = Goal("share not proved to be ML", _lacks_true_proof, np.mean, 0)
_LOST = Goal("bits of information below exact", _lost_information, np.mean, 0.02)
_HONEST = Goal("share with a false proof", _has_false_proof, np.mean, 0)
_NEAR_EXACT = Goal("worst divergence from exact, bits", _divergence, np.max, 0.1)
_BEATS_LMMSE = Goal("bit errors over LMMSE's", _errors_over_lmmse, np.mean, 0.5)
_ZF = _llr_error("the closed form", lambda problems: problems.linear_llr(0))
_LMMSE = _llr_error("the closed form", lambda problems: problems.linear_llr(problems.noise_var))
_EXACT = _llr_error("exact", lambda problems: problems.exact_llr, LARGEST_EXACT_LLR)

SMALL, _BINARY = System(3, 3, "16qam", 14, 4096), System(10, 10, "bpsk", 10, 4096)
_MEDIUM, _TIED = System(8, 8, "16qam", 20, 2048), SMALL._replace(variant=systems.with_near_ties)
_CHAIN = {"chains": _exceeds("acceptance", 0)}
# A beam of K paths visits at most K nodes at each site, and the Babai point one.
_WIDE_BEAMS = {"wide beams": _exceeds("nodes", 256 * 32)}
_DEPTH_FIRST = {"depth-first search": _exceeds("nodes", 17 * 14)}
_LARGE = {
    "wide beams": _exceeds("nodes", 256 * 80),
    "cold chains": _exceeds("updates", 0),
    "hot chains": _exceeds("updates", 64 * 80),
}
_PROOFS = {"proofs": lambda found: found.proved}

CASES = {
    "matmul": Case(_zero_forcing, System(64, 32, "bpsk", 3, 1024), True, _ZF._replace(limit=2e-4)),
    "zf": Case("zf", SMALL, True, _ZF),
    "lmmse": Case("lmmse", _MEDIUM, True, _LMMSE),
    # Both are beyond every platform's `library_beyond`. A small ridge takes the QR.
    "cholesky": Case("lmmse", System(48, 40, "16qam", 14, 256), True, _LMMSE._replace(limit=5e-4)),
    "qr": Case("lmmse", System(80, 72, "bpsk", 60, 128), True, _LMMSE),
    "exhaustive": Case("exhaustive", SMALL, True, _EXACT),
    "ep": Case("ep", _MEDIUM, True, _BEATS_LMMSE, drift=0.15),
    "kbest": Case("kbest", SMALL, False, _not_ml(0.01)),
    "sphere": Case("sphere", System(14, 14, "bpsk", 0, 1024), False, _PROVED, stages=_DEPTH_FIRST),
    "ties": Case("sphere", _TIED, False, _PROVED, drift=0.2),
    "float64": Case(
        "exhaustive", System(20, 4, "4pam", 10, 256, systems.as_cubic_fits), False, _PROVED
    ),
    "gibbs": Case(Gibbs(record=[1, 10, 100]), _BINARY, False, _not_ml(0.05), 0.05, True, _CHAIN),
    "tempering": Case("tempering", _BINARY, True, _LOST, 0.1, True, _CHAIN),
    "mix": Case("mix", SMALL, False, _not_ml(0.05), 0.05, True, _CHAIN),
    "auto": Case(
        "auto", System(16, 16, "16qam", 18, 1024), False, _failed(0.03), stages=_WIDE_BEAMS
    ),
    "auto-soft": Case("auto", SMALL, True, _NEAR_EXACT),
    "auto-ties": Case("auto", _TIED, False, _HONEST, drift=0.2, stages=_PROOFS),
    "auto-large": Case(
        "auto", System(40, 40, "16qam", 16, 128), True, _failed(0.28), 0.2, True, _LARGE
    ),
    "prior": Case("auto", SMALL._replace(variant=systems.with_prior), True, _NEAR_EXACT),
    "covariance": Case("exhaustive", SMALL._replace(variant=systems.with_interferer), True, _EXACT),
    "points": Case("auto", System(4, 4, "own points", 14, 2048), True, _NEAR_EXACT),
}
