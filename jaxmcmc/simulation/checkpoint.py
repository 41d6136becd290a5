"""A run's counts, as they grow and as they are stored."""

import dataclasses
import math
from typing import Any, NamedTuple

from ..support.names import STATS


class Kind(NamedTuple):
    """What a run counts."""

    function: str
    counts: tuple[str, ...]  # for each series and point, in this order
    wrong: str  # the count of the trials or blocks that have an error
    budget: str  # the setting that says how much each point gets
    targets: dict[str, str]  # each setting that ends a point early, and the count that it watches
    rate: str  # the one that a floor watches, and that a plot shows by default


# A trial is one vector. A run with the ML bound counts its errors last.
VECTORS = Kind(
    "simulate",
    ("bit_errors", "squared_bit_errors", "symbol_errors", "vector_errors", "doubtful"),
    "vector_errors",
    "trials",
    {"target_errors": "bit_errors", "target_vector_errors": "vector_errors"},
    "ber",
)
# A trial is one entry of a link's batch, which may hold several blocks.
BLOCKS = Kind(
    "simulate_link",
    ("bits", "bit_errors", "squared_bit_errors", "blocks", "block_errors", "squared_block_errors"),
    "block_errors",
    "blocks",
    {"target_errors": "bit_errors", "target_block_errors": "block_errors"},
    "bler",
)


def kind_of(settings: dict[str, Any]) -> Kind:
    return BLOCKS if "batch_size" in settings else VECTORS


class Place(NamedTuple):
    """Where a point measures. A link that knows no SNR has its Eb/N0 there too."""

    snr_db: float
    ebn0_db: float | None = None
    prior_information: float | None = None


@dataclasses.dataclass
class Replay:
    """Some of a point's trials and what they gave, as in `Point`. Resuming may count them again."""

    first: int
    end: int
    counts: list[list[int]]
    losses: list[list[float]]


@dataclasses.dataclass
class Point:
    """One `Place`. Python's integers keep the counts exact however long the run."""

    snr_db: float
    formula_alphas: list[float | None]  # by series
    counts: list[list[int]]  # by series, then as in its `Kind`
    trials: int = 0
    ebn0_db: float | None = None
    # By series: the sum of the bits of information that each vector lacks, and of their squares.
    # Empty for a series without LLRs.
    losses: list[list[float]] = dataclasses.field(default_factory=list)
    # By series: the sums of its `STATS`. Trials from before format version 4 have none.
    work: list[dict[str, float]] = dataclasses.field(default_factory=list)
    work_trials: int = 0
    prior_information: float | None = None
    replay: Replay | None = None  # the chunk with the most errors, which says most about the code

    @property
    def name(self) -> str:
        level = f"{self.snr_db:g} dB" if self.ebn0_db is None else f"Eb/N0 = {self.ebn0_db:g} dB"
        prior = self.prior_information
        return level if prior is None else f"{level} with a prior of {prior:g}"

    def add(self, trials: int, tallies: list[list[float]]) -> None:
        """A series' tally is its counts, and for vectors its two losses and its `STATS` or NaN."""
        if trials:
            self._offer_replay(trials, tallies)
        self.trials, self.work_trials = self.trials + trials, self.work_trials + trials
        self.work = self.work or [{} for _ in tallies]
        for counts, work, tally in zip(self.counts, self.work, tallies, strict=True):
            counts[:] = [old + int(new) for old, new in zip(counts, tally, strict=False)]
            for name, new in zip(STATS, tally[len(counts) + 2 :], strict=False):
                work |= {name: work.get(name, 0) + new} if trials and math.isfinite(new) else {}
        for losses, counts, tally in zip(self.losses, self.counts, tallies, strict=False):
            losses[:] = [old + new for old, new in zip(losses, tally[len(counts) :], strict=False)]

    def _offer_replay(self, trials: int, tallies: list[list[float]]) -> None:
        size = len(self.counts[0])
        counts = [[int(count) for count in tally[:size]] for tally in tallies]
        # The series with the fewest errors decides.
        if not self.replay or sorted(map(sum, counts)) > sorted(map(sum, self.replay.counts)):
            losses = [x[size:][: len(own)] for x, own in zip(tallies, self.losses, strict=False)]
            self.replay = Replay(self.trials, self.trials + trials, counts, losses)

    def mean_work(self, index: int, name: str) -> float | None:
        total = self.work[index].get(name) if self.work else None
        return None if total is None else total / self.work_trials


@dataclasses.dataclass
class Checkpoint:
    """A run as it counts and as it is stored. `Results` presents it to users."""

    settings: dict[str, Any]
    versions: dict[str, str]
    complete: bool
    series: list[dict[str, Any]]  # one for each curve
    points: list[Point]
    revisions: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    probe: Point | None = None  # a link's trial batch, which is in no row
