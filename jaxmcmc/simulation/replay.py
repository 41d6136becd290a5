"""Counting stored trials again, to tell whether code that has no comparable trace has changed."""

from collections.abc import Sequence

from .checkpoint import Checkpoint, Kind, Place, Point, Replay, kind_of
from .chunks import ticket, within
from .study import Study, Submit

# Other hardware rounds otherwise. That moves a count by this share, and among this many wrong
# vectors or blocks, it may also turn one that was on the edge.
_ROUNDING, _MANY = 0.005, 16


def first_mismatch(study: Study, run: Checkpoint, series: Sequence[int]) -> str | None:
    """Where one of these series no longer makes the errors that it made, if anywhere."""
    kind, chunk = kind_of(run.settings), run.settings["chunk"]
    with study.counting(chunk, study.threads) as submit:
        for point, stored in _replays(run, kind):
            again = study.empty_point(Place(point.snr_db, point.ebn0_db, point.prior_information))
            _count(submit, study.chunks_per_round(chunk), run, again, stored)
            for index in series:
                if change := _change(kind, stored, again, index):
                    name = run.series[index]["detector"]
                    return f"on the same draws at {point.name}, {name!r} has {change}"
    return None


def _replays(run: Checkpoint, kind: Kind) -> list[tuple[Point, Replay]]:
    """Before format version 6 none were stored, so the shortest point with errors serves whole."""
    points = [point for point in (run.probe, *run.points) if point and point.trials]
    if stored := [(point, point.replay) for point in points if point.replay]:
        return stored
    column = kind.counts.index("bit_errors")
    point = min(points, key=lambda p: (sum(not x[column] for x in p.counts), p.trials))
    return [(point, Replay(0, point.trials, point.counts, point.losses))]


def _count(submit: Submit, width: int, run: Checkpoint, point: Point, stored: Replay) -> None:
    seed, chunk = run.settings["seed"], run.settings["chunk"]
    for start in range(stored.first // chunk, -(-stored.end // chunk), width):
        tickets = [
            ticket(seed, point.snr_db, index, *within(index, chunk, stored.first, stored.end))
            for index in range(start, start + width)
        ]
        tallies = submit(point, tickets).result().tolist()
        for (*_, first, last), tally in zip(tickets, tallies, strict=True):
            point.add(last - first, tally)


def _change(kind: Kind, old: Replay, new: Point, index: int) -> str | None:
    each = zip(kind.counts, old.counts[index], new.counts[index], strict=False)
    counts: dict[str, tuple[float, float]] = {
        name: (there, here) for name, there, here in each if not name.startswith("squared")
    }
    if old.losses and old.losses[index]:
        counts["lost bits of information"] = old.losses[index][0], new.losses[index][0]
    wrong = counts[kind.wrong][0]
    share = _ROUNDING + (1.5 / wrong if wrong >= _MANY else 0)
    for name, (there, here) in counts.items():
        if abs(here - there) > max(share * there, 0.5):
            return f"{there:,.0f} {name.replace('_', ' ')} there and {here:,.0f} here"
    return None
