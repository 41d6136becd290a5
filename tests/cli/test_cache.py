import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxmcmc as jm
from jaxmcmc.support import caching

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cache is moved by XDG")


@pytest.fixture(autouse=True)
def _without_the_tests_cache(_in_a_scratch_folder, monkeypatch):
    folder = os.environ["JAX_COMPILATION_CACHE_DIR"]
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").resolve()))
    use_cache(None)
    yield
    use_cache(folder)


def use_cache(folder):
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


def entries():
    return {path: path.read_bytes() for path in Path("cache").glob("jaxmcmc/*/*-cache")}


def compile_once():
    folder = jm.enable_compilation_cache()
    assert jax.jit(lambda x: x + 1)(1).item() == 2
    return folder


@pytest.mark.core
def test_the_folder_is_private_and_a_damaged_entry_stops_nothing(recwarn):
    folder = compile_once()
    ((path, whole),) = entries().items()
    assert path.parent.resolve() == folder and folder.parent.stat().st_mode & 0o777 == 0o700
    assert jax.config.values["jax_persistent_cache_enable_xla_caches"] == "none"
    path.write_bytes(whole[:50])
    compile_once()
    assert not recwarn


def test_a_cache_that_is_unusable_stops_nothing(recwarn, monkeypatch):
    def refuse(*args):
        raise PermissionError("read-only")

    Path("cache").touch()
    assert compile_once() is None
    Path("cache").unlink()
    monkeypatch.setattr(Path, "write_bytes", refuse)
    compile_once()
    assert not entries() and not recwarn


def test_another_kind_of_processor_gets_another_folder(monkeypatch):
    first = jm.enable_compilation_cache()
    use_cache(None)
    monkeypatch.setattr("platform.machine", lambda: "riscv64")
    assert jm.enable_compilation_cache() != first


def test_the_cache_keeps_to_its_size(monkeypatch):
    compile_once()
    (path,) = entries()
    (old := path.with_name("old-cache")).write_bytes(bytes(10**6))
    os.utime(old, (0, 0))
    monkeypatch.setattr(caching, "_MAX_BYTES", 10**6)
    use_cache(None)
    compile_once()
    assert list(entries()) == [path]


def test_no_cache_turns_it_off(cli):
    cli("detect absent.npz --no-cache")
    assert not jax.config.values["jax_enable_compilation_cache"] and not Path("cache").exists()


@pytest.mark.slow
def test_a_commands_second_run_compiles_nothing():
    def misses():
        line = "-m jaxmcmc detect link.txt --noise-var 1 --detector zf"
        env = os.environ | {"JAX_EXPLAIN_CACHE_MISSES": "1"}
        done = subprocess.run([sys.executable, *line.split()], env=env, capture_output=True)
        assert done.returncode == 0, done.stderr
        return b"PERSISTENT COMPILATION CACHE MISS" in done.stderr

    Path("link.txt").write_text("1 0.5 0.4\n0.2 2 -1.6\n")
    assert misses() and not misses()
