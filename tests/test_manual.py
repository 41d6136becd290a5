"""The manual's examples run, and its links lead somewhere. Its build runs the notebooks."""

import json
import re
import runpy
import shutil
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxmcmc as jm

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    ROOT / "notebooks/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def each(paths):
    """The README's run with every change, and the others with the notebooks."""
    return [
        pytest.param(path, id=path.name, marks=() if path == PAGES[0] else pytest.mark.release)
        for path in paths
    ]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.parametrize("page", each(filter(examples, PAGES)))
def test_examples_run(page):
    if page.name in ("sionna.md", "links.md"):
        pytest.importorskip("sionna")
    if any("import arviz" in example for example in examples(page)):
        pytest.importorskip("arviz")  # the dev extra has it
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "example"})


def test_one_call_sets_every_notebooks_source():
    set_source = runpy.run_path(ROOT / "notebooks/set_source.py")["set_source"]
    first_cells = set()
    for path in NOTEBOOKS:
        set_source(copy := Path(shutil.copy(path, ".")), "dist/my.whl")
        first_cells.add("".join(json.loads(copy.read_bytes())["cells"][1]["source"]))
    (cell,) = first_cells
    assert 'SOURCE = "dist/my.whl"' in cell


def test_a_wheel_that_colab_renamed_is_installed_under_its_own_name(monkeypatch):
    wheel, commands = "jaxmcmc-0.1.0-py3-none-any", []
    files = SimpleNamespace(upload=lambda: {f"{wheel} (1).whl": b"new"})
    monkeypatch.setitem(sys.modules, "google", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "google.colab", SimpleNamespace(files=files))
    monkeypatch.setattr("importlib.metadata.distributions", list)
    monkeypatch.setattr("subprocess.run", lambda command, check: commands.append(command))
    exec("".join(json.loads(NOTEBOOKS[0].read_bytes())["cells"][1]["source"]), {})
    installed = Path(commands[0][-1])
    assert (installed.name, installed.read_bytes()) == (f"{wheel}.whl", b"new")


@pytest.mark.parametrize("driver", [None, "/usr/bin/nvidia-smi"])
def test_sionna_brings_a_cuda_build_only_where_there_is_a_gpu(monkeypatch, driver):
    cells = ["".join(x["source"]) for p in NOTEBOOKS for x in json.loads(p.read_bytes())["cells"]]
    (cell,), commands = {cell for cell in cells if '"sionna-no-rt"' in cell}, []
    monkeypatch.setattr("shutil.which", lambda name: driver)
    pip = SimpleNamespace(run=lambda command, check: commands.append(command))
    exec(cell, {"present": {"torch": "2.8.0+cpu"}, "subprocess": pip, "sys": sys})
    assert commands[0][-1].endswith("/whl/cpu") == (driver is None)


def test_links_lead_somewhere():
    for page in PAGES:
        links = re.findall(r"\[([^]]*)\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        for text, name, anchor in links:
            target = page.parent / (name or page.name)
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)
            if name.endswith(".py"):
                definition = rf"\b(def|class) {text.strip('`').split('.')[-1]}\b"
                assert re.search(definition, target.read_text(encoding="utf-8")), (name, text)


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in (
        jm,
        jm.chain,
        jm.channels,
        jm.kernels,
        jm.lattice,
        jm.mixing,
        jm.sionna,
        jm.theory,
        jm.tuning,
    ):
        assert [n for n in module.__all__ if not re.search(rf"`(jm\.)?{n}\b", text)] == []


def test_every_file_gives_the_same_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    cited = re.search(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(encoding="utf-8"), re.M)
    assert project["version"] == cited[1] == jm.__version__
