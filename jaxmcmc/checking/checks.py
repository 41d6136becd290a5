"""All checks by name, and those of what is built on `detect` or beside it."""

import importlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..detectors.detect import detect
from ..engine import platform
from ..lattice.closest_points import closest
from ..mixing import couple, spectral_gap
from ..simulation.run import simulate
from .detectors import CASES, SMALL
from .outcome import Finding, Outcome, Run, Skipped, copies_for, relative_error, run
from .systems import System
from .truth import LARGEST_EXACT_LLR, meeting_time, zero_forcing_ber

_MOST_DEVIATIONS = 4.5  # of a Monte Carlo estimate


def _gradient() -> Outcome:
    problems = SMALL.draw()
    copies = copies_for(SMALL.batch, len(problems.y))

    def loss(parts: jax.Array, h: jax.Array, signs: jax.Array) -> jax.Array:
        y = jax.lax.complex(parts[..., 0], parts[..., 1])
        llr = detect(y, h, problems.noise_var, constellation=SMALL.constellation, soft=True).llr
        assert llr is not None
        return jax.nn.softplus(signs * llr).sum()

    parts = np.stack([problems.y.real, problems.y.imag], -1)
    signs = 1 - 2 * problems.labels[problems.sent]
    ran = run(jax.jit(jax.grad(loss)), parts, problems.h, signs, copies=copies)
    ours = np.asarray(ran.answer).reshape(copies, *parts.shape)
    error = _gradient_error(ours, problems.exact_gradient())
    findings = [
        Finding("gradient error against exact", error, 0.3),
        Finding("gradient error against the first copy", _gradient_error(ours, ours[0]), 0.01),
    ]
    if ran.on_cpu is not None:
        error = _gradient_error(ours, ran.on_cpu)
        findings.append(Finding("gradient error against the CPU's", error, 0.1))
    return ran.outcome(SMALL, copies * len(parts), findings)


def _gradient_error(given: np.ndarray, right: np.ndarray) -> float:
    """The worst problem's, beside the length of its own gradient and of a typical one."""
    error, length = (np.linalg.norm(x, axis=(-2, -1)) for x in (given - right, right))
    return float(np.max(error / (length + length.mean())))


def _sionna() -> Outcome:
    try:
        tensors = importlib.import_module("..tensors", __name__)
    except ImportError:
        raise Skipped("Sionna is not installed") from None
    problems = SMALL.draw()
    ran = run(lambda: tensors.llrs_and_gradient(problems))
    llr, gradient = ran.answer
    clipped = np.clip([llr, problems.exact_llr], -LARGEST_EXACT_LLR, LARGEST_EXACT_LLR)
    error = _gradient_error(gradient, problems.exact_gradient())
    findings = [
        Finding("LLR error against exact", relative_error(*clipped).max(), 0.003),
        Finding("gradient error against exact", error, 0.003),
    ]
    system = f"{SMALL}, {tensors.device()}"
    return ran.outcome(system, len(llr), findings + _beside_cpu(ran, 0.003))


def _simulation(snr_db: float = 15, trials: int = 2**20) -> Outcome:
    """It uses every local device."""
    options: dict[str, Any] = {"tx": 2, "constellation": "qpsk", "progress": False}
    ran = run(lambda: simulate("zf", snr_db, trials=trials, **options).rows[0])
    row = ran.answer
    error = (row["ber_high"] - row["ber_low"]) / 3.92
    gap = abs(row["ber"] - zero_forcing_ber(snr_db, 2)) / error
    findings = [
        Finding("standard errors from zf's closed form", gap, _MOST_DEVIATIONS),
        Finding("trials not counted", abs(trials - row["trials"])),
    ]
    if ran.on_cpu is not None:  # the draws are the same, so only ties may differ
        gap = abs(row["ber"] - ran.on_cpu["ber"]) / error
        findings.append(Finding("standard errors from the CPU's", gap, 0.2))
    return ran.outcome(f"2×2 qpsk, {snr_db:g} dB", trials, findings)


def _coupling(pairs: int = 512) -> Outcome:
    system = System(8, 8, "bpsk", 10, 16)
    problems = system.draw()
    y, h = problems.y, np.linalg.qr(problems.h).Q
    ran = run(lambda: couple(y, h, problems.noise_var, 2, pairs=pairs, lag=0).meeting_times)
    errors = ran.answer.std(-1) / pairs**0.5
    gap = np.max(np.abs(ran.answer.mean(-1) - meeting_time(system.tx)) / errors)
    findings = [Finding("standard errors from the closed form", gap, _MOST_DEVIATIONS)]
    if ran.on_cpu is not None:
        findings.append(Finding("share unlike the CPU's", np.mean(ran.answer != ran.on_cpu), 0.01))
    return ran.outcome("8×8 bpsk, orthogonal", len(y) * pairs, findings)


def _lattice() -> Outcome:
    system = System(8, 4, "4pam", 10, 256)
    problems = system.draw()
    y, h = problems.y.astype(float), problems.h.astype(float)

    def solve() -> tuple[np.ndarray, ...]:
        found = closest(y, h / 4, candidates=2)
        return found.cost, found.integers, found.status

    ran = _with_float64(solve)
    cost, integers, status = ran.answer
    own = np.sum((y[:, None] - integers @ h.mT / 4) ** 2, -1)
    error = max(relative_error(x, _least_two_costs(y, h / 4)).max() for x in (cost, own))
    findings = [
        Finding("cost error against enumeration", error, 1e-9),
        Finding("problems with the wrong status", np.count_nonzero(status)),
    ]
    return ran.outcome("8×4, all integers", len(y), findings + _beside_cpu(ran, 1e-9))


def _least_two_costs(y: np.ndarray, h: np.ndarray) -> np.ndarray:
    """In a box around the least-squares solution, which is wide enough for these tall channels."""
    box = np.array(list(itertools.product(range(-3, 4), repeat=h.shape[-1])))
    centre = np.round(np.linalg.pinv(h) @ y[..., None]).mT
    return np.sort(np.sum((y[:, None] - (centre + box) @ h.mT) ** 2, -1))[:, :2]


def _mixing(alpha: float = 2) -> Outcome:
    system = System(5, 5, "bpsk", 10, 256)
    problems = system.draw()
    y, h = problems.y.astype(float), problems.h.astype(float)
    ran = _with_float64(lambda: np.asarray(spectral_gap(y, h, problems.noise_var, alpha)))
    error = relative_error(ran.answer, problems.spectral_gap(alpha)).max()
    findings = [Finding("gap error against NumPy's", error, 1e-9)]
    return ran.outcome(system, len(y), findings + _beside_cpu(ran, 1e-9))


def _with_float64(call: Callable[[], Any]) -> Run:
    """Such work goes to a GPU only if that is chosen, so this chooses it."""
    if (device := platform.with_float64(platform.default_device())) is None:
        raise Skipped("no device has float64")
    with jax.default_device(device):
        return run(call)


def _beside_cpu(ran: Run, limit: float) -> list[Finding]:
    if ran.on_cpu is None:
        return []
    errors = jax.tree.leaves(jax.tree.map(relative_error, ran.answer, ran.on_cpu))
    return [Finding("error against the CPU's", max(map(np.max, errors)), limit)]


CHECKS: dict[str, Callable[[], Outcome]] = {
    **{name: case.outcome for name, case in CASES.items()},
    "gradient": _gradient,
    "simulation": _simulation,
    "coupling": _coupling,
    "lattice": _lattice,
    "mixing": _mixing,
    "sionna": _sionna,
}
