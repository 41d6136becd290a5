"""A suite is a module of tables. A table measures a row of numbers for each of its cases."""

import datetime
import importlib
import importlib.metadata
import json
import os
import platform
import re
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax

from jaxmcmc.support.storage import replacing

from . import systems

ROOT = Path(__file__).parents[1]
MEASUREMENTS = ROOT / "docs/measurements"  # those of the manual
FORMAT = {"format": "jaxmcmc benchmark", "version": 1}
LIBRARIES = "jaxmcmc", "jax", "jaxlib", "numpy", "torch", "sionna-no-rt"


class Table(NamedTuple):
    measure: Callable  # a case's arguments → its row, a dict that JSON can hold
    cases: Callable  # → the arguments of each case
    tiny: tuple  # the arguments of a case that takes seconds
    show: Callable  # the rows → those of the printed table, as text
    draw: Callable | None = None  # the rows and a folder → figures there


def tables(suite):
    return importlib.import_module(f"{__package__}.{suite}").TABLES


def table(name):
    suite, own = name.split(".")
    return tables(suite)[own]


def stamp():
    """What a figure depends on, beside its case."""
    describe = ["git", "describe", "--always", "--exclude=*", "--dirty"]
    commit = subprocess.run(describe, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    cpu = Path("/proc/cpuinfo").read_text()
    name, family = (re.search(rf"{key}\s*: (.*)", cpu) for key in ("model name", "cpu family"))
    installed = {x.name: x.version for x in importlib.metadata.distributions()}
    return {
        "commit": commit or "unknown",
        "date": datetime.date.today().isoformat(),
        "processor": f"{name[1]}, family {family[1]}" if name and family else platform.machine(),
        "avx512": "avx512f" in cpu,
        "cores": len(os.sched_getaffinity(0)),
        "device": jax.devices()[0].device_kind,
        "versions": {"python": platform.python_version()}
        | {library: installed.get(library) for library in LIBRARIES},
    }


def run(name, folder, tiny=False, seed=0):
    """Measure a table, such as "speed.hard", and return its rows."""
    own, began, rows, systems.seed = table(name), time.monotonic(), [], seed
    folder = folder / "tiny" if tiny else folder  # so that it replaces no real run
    folder.mkdir(parents=True, exist_ok=True)
    head = FORMAT | stamp() | {"seed": seed}

    def save(is_complete):
        state = {"minutes": round((time.monotonic() - began) / 60, 1), "complete": is_complete}
        lines = ",\n".join(json.dumps(row, ensure_ascii=False) for row in rows)
        with replacing(folder / f"{name}.json") as file:
            file.write(f'{json.dumps(head | state)[:-1]}, "rows": [\n{lines}\n]}}\n'.encode())

    for case in [own.tiny] if tiny else own.cases():
        rows.append(plain(own.measure(*case)))
        save(False)
        print(f"{name}, {time.monotonic() - began:.0f} s: {rows[-1]}", flush=True)
    save(True)
    print(f"\n{markdown(own.show(rows))}\n\nSaved in {folder / name}.json\n", flush=True)
    if own.draw:
        own.draw(rows, folder)
    return rows


def plain(value):
    """As JSON holds it, with numbers to five digits."""
    if isinstance(value, dict):
        return {key: plain(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    value = value.item() if hasattr(value, "item") else value
    return float(f"{value:.5g}") if isinstance(value, float) else value


def load(name):
    record = json.loads((MEASUREMENTS / f"{name}.json").read_bytes())
    if not record["complete"]:
        raise ValueError(f"the run of {name} did not reach its end")
    return record


def markdown(rows):
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cells = [columns, *([str(row.get(column, "")) for column in columns] for row in rows)]
    head, *body = (f"| {' | '.join(line)} |".replace("|  ", "| ") for line in cells)
    return "\n".join([head, "|---" * len(columns) + "|", *body])
