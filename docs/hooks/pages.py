"""The pages that are made from files outside docs/: the READMEs, the docstrings and the source.

Links are written to work in a checkout, and are redirected to these pages here.
"""

import collections
import importlib
import itertools
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
COPIED = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
    "LICENSE": "LICENSE.txt",
    "CITATION.cff": "CITATION.cff",
    "notebooks/README.md": "notebooks/README.md",
}
SUBMODULES = "channels", "kernels", "sionna", "lattice", "chain", "theory", "mixing", "tuning"
LINK = re.compile(r"\[([^\]]*)\]\(([^)#:]+)(#[^)]*)?\)")


def on_files(files, config):
    pages = {page: (ROOT / name).read_text(encoding="utf-8") for name, page in COPIED.items()}
    for name in ("jaxmcmc", *(f"jaxmcmc.{module}" for module in SUBMODULES)):
        pages[f"reference/{name}.md"] = reference_page(importlib.import_module(name))
    linked = collections.defaultdict(set)
    for page in files.documentation_pages():
        for text, name, _ in LINK.findall(page.content_string):
            if name.endswith(".py"):
                path = name.removeprefix("../")
                linked[path].add(line_of(text, path))
    pages |= {f"source/{path}.md": source_page(path, lines) for path, lines in linked.items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def reference_page(module):
    """Its names, in the order of the API page."""
    title = module.__name__.replace("jaxmcmc", "jm")
    overview = (ROOT / "docs/api.md").read_text(encoding="utf-8").split(f"## `{title}`")[-1]
    names = [name for name in module.__all__ if name not in SUBMODULES]
    names.sort(key=lambda name: re.search(rf"`{name}\b", overview).start())
    entries = (f"::: {module.__name__}.{name}" for name in names)
    return "\n\n".join([f"# {title}", module.__doc__, *entries])


def source_page(path, anchored):
    """The file in listings that start at the `anchored` lines, as no link can lead into one."""
    lines = (ROOT / path).read_text(encoding="utf-8").splitlines()
    parts = [f"---\nsearch: {{exclude: true}}\n---\n# {path}"]
    for first, end in itertools.pairwise([1, *sorted(anchored), len(lines) + 1]):
        code = "\n".join(lines[first - 1 : end - 1])
        parts += [f'<div id="L{first}"></div>', f'```python {{linenums="{first}"}}\n{code}\n```']
    return "\n\n".join(parts)


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri
    origin = next((name for name, copy in COPIED.items() if copy == here), f"docs/{here}")

    def redirected(link):
        text, name, anchor = link.groups("")
        target = posixpath.normpath(posixpath.join(posixpath.dirname(origin), name))
        if target.endswith(".py"):
            target, anchor = f"source/{target}.md", f"#L{line_of(text, target)}"
        target = COPIED.get(target, target.removeprefix("docs/").replace(".ipynb", ".md"))
        return f"[{text}]({posixpath.relpath(target, posixpath.dirname(here) or '.')}{anchor})"

    if here == "api.md":
        markdown = with_links_to_the_reference(markdown)
    return LINK.sub(redirected, markdown) if (ROOT / origin).exists() else markdown


def line_of(text, path):
    """Where the function or class that a link names is defined."""
    code = (ROOT / path).read_text(encoding="utf-8")
    definition = re.search(rf"\b(def|class) {text.strip('`').split('.')[-1]}\b", code)
    return code.count("\n", 0, definition.start()) + 1


def with_links_to_the_reference(markdown):
    module, lines = "jaxmcmc", []
    for line in markdown.splitlines():
        if heading := re.match(r"## `jm(\.\w+)`", line):
            module = f"jaxmcmc{heading[1]}"
        if line.startswith("| `"):
            names, rest = line.split(" | ", 1)
            line = re.sub(r"`(\w+)[^`]*`", rf"[\g<0>][{module}.\1]", names) + f" | {rest}"
        lines.append(line)
    return "\n".join(lines)
