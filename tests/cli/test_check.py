import dataclasses

import pytest

import jaxmcmc as jm
from jaxmcmc.checking import checks
from jaxmcmc.detectors.named import with_kernel
from jaxmcmc.support import names

PARTS_OF_MIX = [type(kernel).__name__.lower() for kernel in with_kernel("mix").kernel.kernels]


def test_every_detector_has_a_check_that_the_command_offers():
    assert tuple(checks.CHECKS) == names.CHECKS
    assert set(names.DETECTORS) - set(names.CHECKS) == {"ml", *PARTS_OF_MIX}


@pytest.mark.slow
def test_a_wrong_answer_or_an_error_fails_its_check_and_the_command(cli, monkeypatch):
    def broken(*args, detector, **options):
        if isinstance(detector, jm.EP):
            raise RuntimeError("no kernel image")
        found = detect(*args, detector=detector, **options)
        return dataclasses.replace(found, llr=1.01 * found.llr)

    code, output, _ = cli("check zf --no-cache")
    assert code == 0 and "| pass " in output and "Peak memory" in output and "jax 0." in output
    detect = checks.detect
    monkeypatch.setattr(checks, "detect", broken)
    code, output, errors = cli("check ep zf --no-cache")
    assert code == 1 and output.count("| FAIL ") == 2
    assert "ep raised RuntimeError: no kernel image" in output
    assert "2 of 2 checks failed: ep, zf" in errors


@pytest.mark.slow
def test_every_check_passes(cli):
    code, output, _ = cli("check")
    assert code == 0 and output.count("| pass ") == len(names.CHECKS), output
