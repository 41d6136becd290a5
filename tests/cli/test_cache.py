import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxmcmc.support import caching

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cache is moved by XDG")


@pytest.fixture(autouse=True)
def _own_cache(_in_a_scratch_folder, without_the_tests_cache, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").resolve()))


def entries():
    return {path: path.read_bytes() for path in Path("cache").glob("jaxmcmc/*/*-cache")}


def compile_once(is_enabled=True):
    with caching.cached(is_enabled):
        assert jax.jit(lambda x: x + 1)(1).item() == 2


@pytest.mark.core
def test_a_damaged_entry_is_replaced_in_silence(recwarn):
    compile_once()
    ((path, whole),) = entries().items()
    path.write_bytes(whole[:50])
    compile_once()
    assert len(path.read_bytes()) > 50 and not recwarn


def test_mending_an_entry_spares_others_of_its_name():
    with caching.cached(True):
        jax.jit(lambda x: 3 * x)(1)
    others = entries()
    compile_once()
    (path,) = entries().keys() - others.keys()
    path.write_bytes(b"damaged")
    compile_once()
    assert len(entries()) == 2 and others.items() <= entries().items()


def test_xlas_own_caches_stay_off():
    with caching.cached(True):
        assert jax.config.values["jax_persistent_cache_enable_xla_caches"] == "none"


def test_a_cache_that_is_off_or_unusable_stops_nothing(recwarn, monkeypatch):
    def refuse(*args):
        raise PermissionError("read-only")

    compile_once(False)
    assert not Path("cache").exists()
    Path("cache").touch()
    compile_once()
    Path("cache").unlink()
    monkeypatch.setattr(Path, "write_bytes", refuse)
    compile_once()
    assert not entries() and not recwarn


def test_the_cache_keeps_to_its_size(monkeypatch):
    compile_once()
    (path,) = entries()
    (old := path.with_name("old-cache")).write_bytes(bytes(10**6))
    os.utime(old, (0, 0))
    monkeypatch.setattr(caching, "_MAX_BYTES", 10**6)
    compile_once()
    assert list(entries()) == [path]


@pytest.mark.slow
def test_a_commands_second_run_compiles_nothing():
    Path("link.txt").write_text("1 0.5 0.4\n0.2 2 -1.6\n")
    env = os.environ | {"JAX_EXPLAIN_CACHE_MISSES": "1"}
    for line in ("ber --tx 2 --trials 9 --out run{}", "detect link.txt --noise-var 1 --seed {}"):
        logs = []
        for run in range(2):
            command = [
                sys.executable,
                "-m",
                "jaxmcmc",
                *line.format(run).split(),
                "--detector",
                "zf",
            ]
            logs.append(subprocess.run(command, env=env, capture_output=True, check=True).stderr)
        assert [b"PERSISTENT COMPILATION CACHE MISS" in log for log in logs] == [True, False]


@pytest.mark.slow
def test_one_call_gives_python_the_same_cache():
    script = "import jax, jaxmcmc as jm; print(jm.enable_compilation_cache()); jax.jit(abs)(1)"
    env = os.environ | {"JAX_EXPLAIN_CACHE_MISSES": "1"}
    runs = [
        subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
        for _ in range(2)
    ]
    assert ["PERSISTENT COMPILATION CACHE MISS" in run.stderr for run in runs] == [True, False]
    assert {path.parent.resolve() for path in entries()} == {Path(runs[0].stdout.strip())}
