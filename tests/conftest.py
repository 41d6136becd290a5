import gc
import os
import tempfile

os.environ["MPLBACKEND"] = "agg"
# Compiling is most of the tests' time, and LLVM's first level spares a third of it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# All workers and their subprocesses share one cache. CI names one for its whole run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

import hypothesis
import jax
import pytest
from jaxtyping import install_import_hook

# Shapes in the annotations are checked behind the door, and so are silent broadcasts of rank.
install_import_hook(
    ["jaxmcmc.model.problem", "jaxmcmc.search", "jaxmcmc.engine.linalg", "jaxmcmc.engine.costs"],
    "beartype.beartype",
)
gc.set_threshold(100_000)  # tracing leaves many objects, and collecting them took a twentieth
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "quick", deadline=None, derandomize=True, max_examples=25, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def cli(capsys):
    """Run a command line in this process; give its exit code, output and errors."""
    from jaxmcmc.cli import main

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
