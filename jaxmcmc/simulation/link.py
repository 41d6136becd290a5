"""`simulate_link`: block error rates of any link."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..support.arrays import as_seed
from ..support.checks import whole_number
from .checkpoint import BLOCKS, Place
from .coded import CodedStudy, share_a_system, usual_batch_size
from .driver import drive
from .link_study import LinkStudy, refuse_columns
from .models import MAX_PASSES, KnownLink, checked_models
from .results import Results
from .study import checked_budget, decibels

_OUR_COLUMNS = {
    *("detector", "passes", "ebn0_db", "snr_db", "trials", *BLOCKS.counts),
    *(rate + end for rate in ("ber", "bler") for end in ("", "_low", "_high")),
}


def simulate_link(
    model: Callable[..., Any] | Sequence[Callable[..., Any]] | Mapping[str, Callable[..., Any]],
    ebn0_db: Any,
    batch_size: int | None = None,
    *,
    blocks: int = 10_000,
    target_block_errors: int | None = None,
    target_errors: int | None = None,
    passes: int | None = None,
    soft_estimates: bool = False,
    settings: Mapping[str, Any] | None = None,
    key: Any = 0,
    out: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    floor: float | None = None,
    progress: bool = True,
) -> Results:
    """Measure the block and bit error rates of any link, called as by Sionna's `sim_ber`.

    Args:
        model: A function `model(batch_size, ebn0_db) -> (bits, decided)` or a
            `jm.sionna.LDPCLink`, or a list or dict of those, which run on the same seeds. Both
            results are zeros and ones, `[batch_size, ..., block length]`, from NumPy, PyTorch or
            JAX. If the model has a parameter `key` or `seed`, each batch gets its own JAX key or
            integer. The global generators of Sionna, PyTorch, NumPy and Python are seeded for each
            batch too, each with a stream of its own.
        ebn0_db: What the model gets, one value or several.
        batch_size: The independent entries in a batch. Blocks of one entry may share a channel.
            An `LDPCLink` needs none.
        blocks: Each Eb/N0 gets whole batches until every model has sent this many blocks.
        target_block_errors: End an Eb/N0 early, once every row has this many wrong blocks.
        target_errors: The same for bit errors. If both are given, both must be met.
        passes: For an iterative receiver. `decided` then has a first axis of this length, with the
            decisions after each pass, and each pass has its own rows. An `LDPCLink` knows its own.
        soft_estimates: Whether `decided` holds LLRs, ln P(1)/P(0). A positive one counts as 1.
        settings: A dict of numbers and texts that describe the link. They become columns, and a run
            resumes only with the same.
        key: A JAX key or an integer seed.
        out: A folder for results.json, results.csv and ber.png, from which the run resumes.
        time_limit: Stop after the first batch that ends later than this many seconds.
        floor: Skip each Eb/N0 beyond the first at which every `bler_high` is below this.
        progress: Whether to show a progress bar.

    Returns:
        A `Results`, whose `rows` have `bler` and `ber` with their 95% intervals.

    Raises:
        ValueError: If a model raises, returns anything else, or repeats its batches. The counts so
            far are saved.

    Examples:
        >>> import numpy as np
        >>> def uncoded(batch_size, ebn0_db, seed):
        ...     noise = np.random.default_rng(seed).normal(size=(batch_size, 100))
        ...     return np.zeros(noise.shape), noise > (2 * 10 ** (ebn0_db / 10)) ** 0.5
        >>> results = simulate_link(uncoded, [0, 20], 50, blocks=200, progress=False)
        >>> [(row["blocks"], row["block_errors"]) for row in results.rows]
        [(200, 200), (200, 0)]
    """
    passes = None if passes is None else whole_number("passes", passes, 1, MAX_PASSES)
    models = checked_models(model, passes, bool(soft_estimates))
    described = {"settings": _checked_settings(settings), "seed": as_seed(key)}
    budget = checked_budget(BLOCKS, blocks, target_errors, target_block_errors)
    if share_a_system(models):
        study: LinkStudy = CodedStudy(models, batch_size, ebn0_db, described, budget)
    else:
        if len({*(names := [x.name for x in models])}) < len(names):
            raise ValueError(f"the models' names must differ as text; got {names}")
        if batch_size is None:
            links = [x.function for x in models if isinstance(x.function, KnownLink)]
            if len(links) < len(models):
                raise ValueError("batch_size must be given for a model of your own")
            batch_size = min(usual_batch_size(link, blocks) for link in links)
        places = [Place(value, value) for value in decibels("ebn0_db", ebn0_db)]
        study = LinkStudy(models, batch_size, places, described, budget)
    return drive(study, out, progress, time_limit, floor)


def _checked_settings(given: Any) -> dict[str, Any]:
    """As JSON gives them back, so that they compare equal to the stored ones."""
    try:
        plain = {**({} if given is None else given)}
        text = json.dumps(plain, allow_nan=False, default=lambda array: array.tolist())
    except (TypeError, ValueError, AttributeError):
        raise ValueError(
            f"settings must be a dict of finite numbers, texts and lists; got {given!r:.60}"
        ) from None
    settings: dict[str, Any] = json.loads(text)
    refuse_columns(settings, _OUR_COLUMNS)
    return settings
