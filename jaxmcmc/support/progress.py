"""Progress bars for terminals, notebooks and logs."""

import sys
import warnings
from typing import Any

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # the text bar serves as well
    from tqdm.auto import tqdm


def progress_bar(total: int, label: str, unit: str, is_shown: bool, done: int = 0) -> Any:
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        total=total,
        initial=done,
        desc=label,
        unit=unit,
        unit_scale=total > 9999,
        mininterval=0.2 if is_watched else 10,
        disable=not is_shown,
    )
