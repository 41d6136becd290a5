"""Links whose system and detectors are ours, so that a run can describe them as `simulate` does."""

import dataclasses
import math
from typing import Any

from ..engine import platform
from ..support.arrays import as_key
from . import revisions
from .captions import system_columns
from .checkpoint import Checkpoint, Place
from .experiment import refuse_twins
from .link_study import LinkStudy, refuse_columns
from .models import KnownLink, Model
from .schedule import chunk_size
from .study import grid


def share_a_system(models: list[Model]) -> bool:
    """Whether all are `KnownLink`s that differ only in their detectors and passes."""
    links = [model.function for model in models if isinstance(model.function, KnownLink)]
    systems = [
        (dataclasses.replace(link.experiment, entries=[], has_prior=False).settings(), link.code)
        for link in links
    ]
    return len(links) == len(models) and all(system == systems[0] for system in systems)


class CodedStudy(LinkStudy):
    """It resumes by the detectors' revisions, where a user's link must replay a trial batch."""

    def __init__(
        self,
        models: list[Model],
        batch_size: int | None,
        ebn0_db: Any,
        described: dict[str, Any],
        budget: dict[str, Any],
    ) -> None:
        links: list[Any] = [model.function for model in models]
        first: KnownLink = links[0]
        entries = [
            dataclasses.replace(link.experiment.entries[0], label=model.name)
            for link, model in zip(links, models, strict=True)
        ]
        has_prior, key = any(link.passes > 1 for link in links), as_key(described["seed"])
        experiment = dataclasses.replace(
            first.experiment, entries=entries, has_prior=has_prior, key=key
        )
        answers = [entry.series()[-1] for entry in entries]
        refuse_twins(answers)
        steps = {"steps": None} if any("steps" in answer for answer in answers) else {}
        models = [
            dataclasses.replace(model, columns=answer | steps | answer)
            for model, answer in zip(models, answers, strict=True)
        ]
        rate = first.code["k"] / first.code["n"]
        levels = grid(None, ebn0_db, rate * experiment.bits_per_vector, experiment.noise_is_complex)
        described |= experiment.settings() | {"code_rate": round(rate, 9), "ldpc": first.code}
        ours = system_columns(described | {"settings": {}}) | models[0].columns
        refuse_columns(described["settings"], ours)
        self._experiment, self._has_own_size = experiment, batch_size is not None
        super().__init__(
            models,
            usual_batch_size(first, budget["blocks"]) if batch_size is None else batch_size,
            [Place(*level) for level in levels.items()],
            described,
            budget | experiment.correlations(),
        )

    def conflicts_with(self, run: Checkpoint) -> list[str]:
        if not self._has_own_size:  # a run keeps its batches, whichever device it goes on with
            self.settings["batch_size"] = run.settings.get("batch_size")
        return super().conflicts_with(run)

    def changes_since(self, run: Checkpoint) -> list[str]:
        counts = [len(model.series()) for model in self._models]
        return revisions.changes_since(run, self, self._experiment, counts)

    def take_over(self, run: Checkpoint) -> None:
        revisions.take_over(run, self._experiment, self.settings)


def frames_within(link: KnownLink, memory: int | None) -> int:
    """As many as fill a chunk of `simulate`."""
    return max(chunk_size(link.experiment, memory) // link.vectors, 1)


def usual_batch_size(link: KnownLink, blocks: int) -> int:
    """An accelerator takes more than a CPU, but no more than the run needs."""
    frames, needed = frames_within(link, None), math.ceil(blocks / link.blocks)
    return min(max(needed, frames), frames * platform.of_default().speed)
