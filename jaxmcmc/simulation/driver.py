"""Running a study: hand out its chunks, collect their counts, and save as it goes."""

import collections
import contextlib
import itertools
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any

import jax
import numpy as np

from ..support.checks import fraction, positive
from ..support.progress import progress_bar
from . import hosts, store
from .checkpoint import Checkpoint, Point, kind_of
from .results import Results, presented, row_of
from .resuming import begin, differences
from .schedule import Schedule, targets_in
from .study import Study, Submit, Tickets

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextlib.contextmanager
def deferred() -> Iterator[list[int]]:
    """Yield a list that receives the first signal's number. A second signal acts as usual."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    previous = {number: signal.getsignal(number) or signal.SIG_DFL for number in _SIGNALS}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def note(number: int, frame: Any) -> None:
        received.append(number)
        restore()

    for number in _SIGNALS:
        signal.signal(number, note)
    try:
        yield received
    finally:
        restore()


def stop_as_asked(number: int) -> BaseException:
    """What the signal would have done."""
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)


_SAVE_SECONDS = 3.0


def drive(
    study: Study,
    out: str | os.PathLike[str] | None,
    progress: bool,
    time_limit: float | None,
    floor: float | None,
) -> Results:
    seconds = math.inf if time_limit is None else positive("time_limit", time_limit)
    deadline, floor = (
        time.monotonic() + seconds,
        None if floor is None else fraction("floor", floor),
    )
    threads = _agree(study, floor)

    folder = store.Folder(out) if out is not None and hosts.is_leader() else None
    with contextlib.ExitStack() as stack:
        if folder:
            stack.callback(folder.close)
        run = store.from_json(hosts.from_leader(lambda: store.to_json(begin(study, folder))))
        run.settings["floor"] = floor
        schedule = _schedule(study, run, floor)

        def save() -> None:
            run.complete = not schedule.remaining()
            if folder:
                folder.save(run)

        received = stack.enter_context(deferred()) if out is not None else []
        if schedule.remaining():
            total, is_shown = schedule.budget * len(schedule.points), progress and hosts.is_leader()
            unit, done = f" {schedule.kind.budget}", total - schedule.remaining()
            with progress_bar(total, study.first_step, unit, is_shown, done) as bar:
                submit = stack.enter_context(study.counting(schedule.chunk, threads))
                try:
                    _collect(schedule, submit, 2 * threads + 1, bar, save, received, deadline)
                except Exception:
                    save()
                    raise
        save()
        results = presented(run)
        if folder:
            folder.export(results)
    if received:
        if folder:
            advice = "Run the same command again to go on."
            print(f"Stopped. Progress is saved in {folder.path}. {advice}", file=sys.stderr)
        raise stop_as_asked(received[0])
    return results


def _schedule(study: Study, run: Checkpoint, floor: float | None) -> Schedule:
    kind, chunk = kind_of(run.settings), run.settings["chunk"]
    wanted = {(place.snr_db, place.prior_information) for place in study.places}
    points = [point for point in run.points if (point.snr_db, point.prior_information) in wanted]
    verdicts: dict[tuple[int, int], bool] = {}

    def is_below_floor(point: Point) -> bool:
        if (key := (id(point), point.trials)) not in verdicts:
            rows = (row_of(run, index, point) for index in range(len(run.series)))
            verdicts[key] = all(row[f"{kind.rate}_high"] < floor for row in rows)
        return verdicts[key]

    return Schedule(
        sorted(points, key=lambda point: point.snr_db) if floor else points,
        run.settings["seed"],
        study.budget[kind.budget],
        targets_in(study.budget, kind),
        chunk,
        study.chunks_per_round(chunk) * jax.process_count(),
        kind,
        is_below_floor if floor else None,
    )


def _collect(
    schedule: Schedule,
    submit: Submit,
    ahead: int,
    bar: Any,
    save: Callable[[], None],
    received: list[int],
    deadline: float,
) -> None:
    """Keep rounds queued ahead of the devices. Every process takes the same steps."""
    rounds, rank, processes = schedule.rounds(), jax.process_index(), jax.process_count()
    share = schedule.width // processes
    queue: collections.deque[tuple[Point, Tickets, Future[np.ndarray]]]
    queue, saved_at, at_first = collections.deque(), time.monotonic(), bar.n
    while schedule.remaining():
        for point, tickets in itertools.islice(rounds, ahead - len(queue)):
            queue.append((point, tickets, submit(point, tickets[rank * share :][:share])))
        point, tickets, future = queue.popleft()
        if schedule.is_finished(point):
            future.cancel()
            continue
        while not wait([future], timeout=0.2).done:
            if received and processes == 1:
                return
        # All stop at the same round, whichever of them has a reason to.
        reasons = [*received, 0][0], time.monotonic() > deadline, future.exception() is not None
        signal, is_late, has_failed = hosts.gather(np.array(reasons, np.int32)).T
        tallies = future.result()
        if has_failed.any():
            raise hosts.LostPeerError(f"process {has_failed.argmax()} failed, and says why")
        schedule.accept(
            point, tickets, hosts.gather(tallies.ravel()).reshape(-1, *tallies.shape[1:])
        )
        if bar.n == at_first:
            bar.unpause()  # compiling should not count in the estimate of the time left
        bar.set_description(point.name, refresh=False)
        bar.update(bar.total - schedule.remaining() - bar.n)
        received += [int(signal.max())] if signal.any() else []
        if signal.any() or is_late.any():
            return
        if time.monotonic() - saved_at > _SAVE_SECONDS:
            save()
            saved_at = time.monotonic()


def _agree(study: Study, floor: float | None) -> int:
    """Check that all processes mean the same run, and settle how many threads each uses."""
    own = study.settings | study.budget | {"devices": study.devices, "floor": floor}
    everyone = hosts.gather_json([own | {"places": study.places}, study.threads])
    for rank, (theirs, _) in enumerate(everyone):
        if conflicts := "; ".join(differences(everyone[0][0], theirs)):
            raise ValueError(f"process 0 (there) and process {rank} (here) disagree: {conflicts}")
    return min(threads for _, threads in everyone)
