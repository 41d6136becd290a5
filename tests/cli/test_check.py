"""`jaxmcmc check` passes on a sound device, and fails on each fault that is planted here."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmcmc as jm
from jaxmcmc.checking import checks, detectors, outcome
from jaxmcmc.detectors.named import with_kernel
from jaxmcmc.engine import platform
from jaxmcmc.support import names

slow = pytest.mark.slow
PARTS_OF_MIX = [type(kernel).__name__.lower() for kernel in with_kernel("mix").kernel.kernels]
LANE, OTHER = 300, 301  # in neither the first copy of the problems nor the last


def test_every_detector_has_a_check_that_the_command_offers():
    assert tuple(checks.CHECKS) == names.CHECKS and set(names.QUICK_CHECKS) < set(names.CHECKS)
    assert set(names.DETECTORS) - set(names.CHECKS) == {"ml", *PARTS_OF_MIX}


def test_a_fall_back_to_the_cpu_is_refused_before_any_check(cli):
    code, output, errors = cli("check --require gpu")
    assert code == 1 and "--require gpu, but JAX runs on the cpu" in errors and "|" not in output


def test_each_row_is_printed_before_the_next_check_starts(cli, monkeypatch, capsys):
    def result(value, **stages):
        return outcome.Outcome("2×2", [outcome.Finding("error", value, 0.5)], 1, 1, stages)

    def raises():
        assert "| matmul     | pass " in capsys.readouterr().out
        raise RuntimeError("no kernel image")

    def skips():
        raise outcome.Skipped("no float64")

    planted = [
        lambda: result(0),
        raises,
        lambda: result(np.nan),
        skips,
        lambda: result(0, chains=0),
    ]
    for name, check in zip(names.QUICK_CHECKS, [*planted, planted[0]], strict=True):
        monkeypatch.setitem(checks.CHECKS, name, check)
    code, output, errors = cli("check --quick --require cpu")
    assert code == 1 and "3 of 6 checks failed: cholesky, ties, gibbs" in errors
    for line in ["raised RuntimeError: no kernel", "error: nan > 0.5", "| skip ", "reached chains"]:
        assert line in output


def set_lane(value):
    return lambda x: x.at[LANE % len(x)].set(value)


def swap(x):
    lanes = np.array([LANE, OTHER]) % len(x)
    return x.at[lanes].set(x[lanes[::-1]])


def changed(field, change):
    return lambda found: dataclasses.replace(found, **{field: change(getattr(found, field))})


FAULTS = {
    "LLRs that are not finite": changed("llr", set_lane(np.nan)),
    "a cost that is not": changed("cost", set_lane(np.nan)),
    "symbols that are not": changed("symbols", set_lane(np.nan)),
    "their symbols'": lambda found: jax.tree.map(swap, found),
    "LLRs that contradict": changed("llr", swap),
    "the wrong status": changed("status", set_lane(jm.Status.BUDGET_EXHAUSTED.value)),
    "wrong status": changed("status", jnp.zeros_like),
    "bad problems with an answer": changed("cost", jnp.nan_to_num),
    "the wrong χ² verdict": changed("implausible", lambda x: x ^ set_lane(True)(jnp.zeros_like(x))),
}


@pytest.fixture
def failures_with(monkeypatch):
    """What a check finds wrong once `fault` has changed the answer of `detect`."""
    answers, detect = {}, detectors.detect

    def failures(name, fault):
        def broken(*args, **options):
            if name not in answers:
                answers[name] = detect(*args, **options)
            return fault(answers[name])

        monkeypatch.setattr(detectors, "detect", broken)
        return "; ".join(finding.measure for finding in checks.CHECKS[name]().failures)

    return failures


@pytest.mark.parametrize(
    "name", ["zf", *(pytest.param(x, marks=slow) for x in ("ep", "tempering", "auto-large"))]
)
def test_a_fault_in_one_lane_fails_the_check(failures_with, name):
    assert failures_with(name, lambda found: found) == ""
    for message, fault in FAULTS.items():
        assert message in failures_with(name, fault)


@slow
@pytest.mark.parametrize(
    ("name", "fault", "message"),
    [
        ("zf", changed("llr", lambda x: 1.01 * x), "LLR error"),
        ("qr", changed("llr", lambda x: 1.01 * x), "LLR error"),
        ("ep", changed("llr", lambda x: x.at[LANE].multiply(2)), "unlike their first copy"),
        ("auto-soft", changed("llr", lambda x: x.at[5::256].set(0)), "worst divergence"),
        ("auto-ties", changed("proved", jnp.ones_like), "false proof"),
        ("sphere", changed("proved", set_lane(False)), "not proved"),
        ("sphere", changed("stats", lambda x: {"nodes": x["nodes"].clip(max=99)}), "never reached"),
        ("gibbs", changed("stats", lambda x: jax.tree.map(set_lane(np.nan), x)), "impossible"),
        ("gibbs", changed("history", changed("cost", swap)), "a wrong history"),
        ("tempering", changed("samples", set_lane(0)), "samples off the points"),
    ],
)
def test_a_fault_in_what_only_some_detectors_give_fails_too(failures_with, name, fault, message):
    assert message in failures_with(name, fault)


@slow
def test_the_float64_check_fails_without_the_second_solve(monkeypatch):
    monkeypatch.setattr("jaxmcmc.detectors.detect.redone_in_float64", lambda found, *args: found)
    assert checks.CHECKS["float64"]().failures


@slow
@pytest.mark.parametrize(
    ("name", "function", "fault"),
    [
        ("gradient", "detect", changed("llr", lambda x: x.at[LANE].multiply(np.nan))),
        ("coupling", "couple", changed("meeting_times", lambda x: 1.1 * x)),
        ("lattice", "closest", changed("integers", lambda x: x[::-1])),
        ("mixing", "spectral_gap", lambda gap: np.float32(gap)),
    ],
)
def test_the_other_checks_can_fail(monkeypatch, name, function, fault):
    sound = getattr(checks, function)
    monkeypatch.setattr(checks, function, lambda *args, **more: fault(sound(*args, **more)))
    assert checks.CHECKS[name]().failures


@pytest.fixture
def beside_a_cpu(monkeypatch):
    """The default device stands for an accelerator, and the same one, when chosen, for the CPU."""
    monkeypatch.setattr(outcome, "reference_device", platform.cpu_device)


@slow
def test_a_device_that_is_plausible_but_unlike_the_cpu_fails(monkeypatch, beside_a_cpu):
    def detect(*args, **options):
        scale = 1 if platform.chosen_device() else 1.1
        return changed("llr", lambda x: scale * x)(jm.detect(*args, **options))

    monkeypatch.setattr(detectors, "detect", detect)
    assert [x.measure for x in checks.CHECKS["ep"]().failures] == ["share unlike the CPU's"]


@slow
def test_an_accelerators_programs_pass_beside_the_cpus(monkeypatch, beside_a_cpu):
    wide = dataclasses.replace(platform.ACCELERATOR, widest=2**9, paths=2**13)
    monkeypatch.setattr(
        platform, "of", lambda _: platform.CPU if platform.chosen_device() else wide
    )
    monkeypatch.setattr(outcome, "_ACCELERATOR_BATCHES", 1)
    for name in ("cholesky", "auto-soft", "simulation", "coupling"):
        assert not checks.CHECKS[name]().failures


WITH_TF32 = """if True:
    import sys, jax
    from jax.extend.core.primitives import dot_general_p
    from jaxmcmc.cli import main

    def rounded(x):
        if x.dtype == "complex64":
            return jax.lax.complex(rounded(x.real), rounded(x.imag))
        return jax.lax.reduce_precision(x, 8, 10) if x.dtype == "float32" else x

    bind = dot_general_p.bind
    dot_general_p.bind = lambda a, b, **options: bind(rounded(a), rounded(b), **options)
    sys.exit(main(["check", "matmul", "cholesky"]))
"""


@slow
def test_matrix_products_in_tf32_fail():
    done = subprocess.run([sys.executable, "-c", WITH_TF32], capture_output=True, text=True)
    assert "2 of 2 checks failed" in done.stderr and done.stdout.count("failed on LLR error") == 2


@slow
def test_every_check_passes(cli):
    code, output, _ = cli("check")
    assert code == 0 and output.count("| pass ") >= len(names.CHECKS) - 1, output
    assert "Peak memory" in output and "jax 0." in output


@pytest.mark.sionna
def test_sionnas_tensors_are_checked(monkeypatch, beside_a_cpu):
    pytest.importorskip("sionna.phy")
    from jaxmcmc.sionna import bridge

    assert not checks.CHECKS["sionna"]().failures
    to_jax = bridge.to_jax
    monkeypatch.setattr(bridge, "to_jax", lambda tensor: to_jax(tensor.conj()))
    assert checks.CHECKS["sionna"]().failures
