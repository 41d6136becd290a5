"""The manual's figures. A comment such as `<!--speed.hard-->` names the paragraph below it."""

import re

from . import SUITES, harness, headlines
from .harness import ROOT, load, markdown

PAGES = ROOT / "docs/benchmarks.md", ROOT / "README.md"
# The manual's run of the headlines is with an older JAX, and all the others are with one.
NAMES = [f"{x}.{own}" for x in SUITES if x != "headlines" for own in harness.tables(x)]


def machine():
    records = list(map(load, NAMES))
    line = "{processor}; Python {versions[python]}; JAX {versions[jax]} on `{device}`"
    if len(lines := {line.format_map(record) for record in records}) > 1:
        raise ValueError(f"the manual's tables must be from one machine and JAX; got {lines}")
    commits = " and commit ".join(dict.fromkeys(record["commit"] for record in records))
    return (
        f"The figures are from one machine: {lines.pop()}. They were measured at commit {commits}."
    )


def paragraph(name):
    special = {"machine": machine, "readme": headlines.for_readme, "older": headlines.on_older_jax}
    if name in special:
        return special[name]()
    return markdown(harness.table(name).show(load(name)["rows"]))


def filled(text):
    return re.sub(r"(<!--([\w.]+)-->\n\n)(.+\n)+", lambda x: f"{x[1]}{paragraph(x[2])}\n", text)


def rewrite():
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
    for name in NAMES:
        if draw := harness.table(name).draw:
            draw(load(name)["rows"], ROOT / "docs/figures")
