"""Set where every notebook installs jaxmcmc from: python notebooks/set_source.py LOCATION

LOCATION is anything pip takes, such as the git+https URL of your copy of this repository.
"""

import json
import sys
from pathlib import Path


def set_source(notebook, location):
    content = json.loads(notebook.read_text(encoding="utf-8"))
    lines = next(cell for cell in content["cells"] if cell["cell_type"] == "code")["source"]
    at = next(k for k, line in enumerate(lines) if line.startswith("SOURCE = "))
    lines[at] = f"SOURCE = {json.dumps(location)}\n"
    notebook.write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    for path in Path(__file__).parent.glob("*.ipynb"):
        set_source(path, sys.argv[1])
