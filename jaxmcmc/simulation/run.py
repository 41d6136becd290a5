"""`simulate`: feed the devices, collect their counts, and save as it goes."""

import collections
import contextlib
import itertools
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from ..engine.threads import callers, serial_blas
from ..model.status import Status
from ..support import storage
from ..support.checks import whole_number
from ..support.progress import progress_bar
from . import hosts, signals, store
from .chunks import Counter, chunk_size
from .experiment import Experiment, snr_values
from .results import COUNTS, Point, Results
from .schedule import Schedule

_SAVE_SECONDS = 3.0


def simulate(
    detectors: Any = ("gibbs", "lmmse", "ml"),
    snr_db: Any = (6, 10, 14),
    *,
    tx: int | None = None,
    rx: int | None = None,
    constellation: Any = "bpsk",
    channel: Any = None,
    trials: int = 100_000,
    target_errors: int | None = None,
    key: Any = 0,
    out: str | os.PathLike[str] | None = None,
    devices: int | None = None,
    memory: int | None = None,
    progress: bool = True,
    ml_bound: bool = False,
) -> Results:
    """Measure error rates for every detector at every SNR, on the same draws.

    Args:
        detectors: names such as "lmmse" or detector instances, in a list, or in a dict that
            labels them. `Gibbs(alpha=[1, 2, 3])` gives a row per α.
        snr_db: one value or several.
        tx, rx: the size of the default i.i.d. Gaussian channel: 10 and `tx` if not given. The
            channel is complex if the constellation is.
        channel: an ensemble from `jm.channels`, or your own channels `[..., rx, tx]`.
        trials: transmitted vectors per SNR.
        target_errors: end an SNR early, once every row has this many bit errors.
        key: a JAX key or an integer seed.
        out: a folder for results.json, results.csv and ber.png. If it holds this same run, the
            run goes on from there, also to more trials or SNRs.
        devices: how many of the local devices to use; by default all.
        memory: bytes for one chunk's draws. It sets the chunk size, and so the random numbers.
        progress: whether to show a progress bar.
        ml_bound: also count the errors whose answer costs no more than the sent vector. ML gets
            those vectors wrong too, so their rate is a lower bound on its vector error rate.
    """
    experiment = Experiment.checked(detectors, channel, rx, tx, constellation, key, bool(ml_bound))
    snrs, local = snr_values(snr_db), _local_devices(devices)
    trials = whole_number("trials", trials, 1, 10**18)
    if target_errors is not None:
        target_errors = whole_number("target_errors", target_errors)
    if memory is not None:
        memory = whole_number("memory", memory, 1, 2**36)
    settings: dict[str, Any] = experiment.settings() | {"memory": memory}
    budget: dict[str, Any] = {"snr_db": snrs, "trials": trials, "target_errors": target_errors}
    workers = _agree(settings | budget | {"devices": len(local)}, local)

    folder = store.Folder(out) if out is not None and hosts.is_leader() else None
    with contextlib.ExitStack() as stack:
        if folder:
            stack.callback(folder.close)
        results = store.from_json(
            hosts.from_leader(lambda: store.to_json(_begin(experiment, settings, budget, folder)))
        )
        points = [point for point in results._points if point.snr_db in snrs]
        chunk, width = results.settings["chunk"], len(local) * jax.process_count()
        schedule = Schedule(points, settings["seed"], trials, target_errors, chunk, width)

        def save() -> None:
            results.complete = not schedule.remaining()
            if folder:
                folder.save(results)

        received = stack.enter_context(signals.deferred()) if out is not None else []
        if schedule.remaining():
            stack.enter_context(serial_blas())
            pool = ThreadPoolExecutor(workers)
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            total, is_shown = trials * len(points), progress and hosts.is_leader()
            done = total - schedule.remaining()
            with progress_bar(total, "compiling", " trials", is_shown, done) as bar:
                counter = Counter(experiment, chunk, local, pool)
                bar.unpause()  # compiling should not count in the estimate of the time left
                _collect(schedule, counter, pool, workers, bar, save, received)
        save()
        if folder:
            folder.export(results)
    if received:
        if folder:
            advice = "Run the same command again to go on."
            print(f"Stopped. Progress is saved in {folder.path}. {advice}", file=sys.stderr)
        raise signals.stop_as_asked(received[0])
    _warn_if_doubtful(results)
    return results


def _collect(
    schedule: Schedule,
    counter: Counter,
    pool: ThreadPoolExecutor,
    workers: int,
    bar: Any,
    save: Callable[[], None],
    received: list[int],
) -> None:
    """Keep rounds queued ahead of the devices. Every process takes the same steps."""
    rounds, rank, processes = schedule.rounds(), jax.process_index(), jax.process_count()
    share = schedule.width // processes
    queue: collections.deque[tuple[Point, list[list[int]], Future[np.ndarray]]]
    queue, saved_at = collections.deque(), time.monotonic()
    try:
        while schedule.remaining():
            for point, tickets in itertools.islice(rounds, 2 * workers + 1 - len(queue)):
                own = tickets[rank * share : (rank + 1) * share]
                queue.append((point, tickets, pool.submit(counter, point.snr_db, own)))
            point, tickets, future = queue.popleft()
            if schedule.is_finished(point):
                future.cancel()
                continue
            while not wait([future], timeout=0.2).done:
                if received and processes == 1:
                    return
            counts = future.result()
            # A signal to any process rides along, so that all stop at the same round.
            gathered = hosts.gather(np.append(counts, np.uint32(received[0] if received else 0)))
            schedule.accept(point, tickets, gathered[:, :-1].reshape(-1, *counts.shape[1:]))
            bar.set_description(f"{point.snr_db:g} dB", refresh=False)
            bar.update(bar.total - schedule.remaining() - bar.n)
            if gathered[:, -1].any():
                received.append(int(gathered[:, -1].max()))
                return
            if time.monotonic() - saved_at > _SAVE_SECONDS:
                save()
                saved_at = time.monotonic()
    except (hosts.LostPeerError, jax.errors.JaxRuntimeError):
        save()
        raise


def _begin(
    experiment: Experiment,
    settings: dict[str, Any],
    budget: dict[str, Any],
    folder: store.Folder | None,
) -> Results:
    """The run so far, with a point for every SNR asked for."""
    results = folder.open() if folder else None
    if folder and results:
        _check_resumable(results, settings, budget, folder)
    else:
        chunk = chunk_size(experiment, settings["memory"])
        results = Results(settings | {"chunk": chunk}, {}, False, experiment.series(), [])
    known = [point.snr_db for point in results._points]
    for snr_db in budget["snr_db"]:
        if snr_db not in known:
            zeros = [[0] * (len(COUNTS) + experiment.ml_bound) for _ in results._series]
            results._points.append(Point(snr_db, experiment.formula_alphas(snr_db), zeros))
    results.settings |= budget | {"snr_db": [point.snr_db for point in results._points]}
    results.versions, results.complete = storage.library_versions(), False
    if folder:
        folder.save(results)
    return results


def _check_resumable(
    results: Results, settings: dict[str, Any], budget: dict[str, Any], folder: store.Folder
) -> None:
    conflicts = sorted(store.differences(results.settings, settings))
    done = max((p.trials for p in results._points if p.snr_db in budget["snr_db"]), default=0)
    if done > budget["trials"]:
        conflicts.append(f"trials: {done} done there, only {budget['trials']} asked here")
    old, new = results.settings["target_errors"], budget["target_errors"]
    if done and (new or np.inf) < (old or np.inf):
        conflicts.append(f"target_errors: {old} there, {new} here, and it may only grow")
    if conflicts:
        raise ValueError(
            f"{folder.path} holds a run with other settings ({'; '.join(conflicts)}). "
            "Nothing was changed; choose another folder"
        )
    has_default = any(entry["type"] == "BeamGibbs" for entry in settings["detectors"])
    if has_default and results.settings.get("begun_in_format") == 1:
        warnings.warn(
            f"the run in {folder.path} began with a less accurate default detector, so its counts "
            "mix the two; choose another folder to measure today's alone",
            RuntimeWarning,
            stacklevel=4,
        )


def _agree(settings: dict[str, Any], local: list[Any]) -> int:
    """Check that all processes mean the same run, and settle how many threads each uses."""
    everyone = hosts.gather_json([settings, callers(local)])
    for rank, (theirs, _) in enumerate(everyone):
        if conflicts := "; ".join(store.differences(everyone[0][0], theirs)):
            raise ValueError(f"process 0 (there) and process {rank} (here) disagree: {conflicts}")
    return min(threads for _, threads in everyone)


def _local_devices(count: int | None) -> list[Any]:
    local = jax.local_devices()
    return local if count is None else local[: whole_number("devices", count, 1, len(local))]


def _warn_if_doubtful(results: Results) -> None:
    labels = sorted({row["detector"] for row in results.rows if row["doubtful"]})
    if labels:
        warnings.warn(
            f"some answers of {', '.join(labels)} have a status other than OK (see the column "
            f"'doubtful'). Most often, {Status.BUDGET_EXHAUSTED.message}",
            RuntimeWarning,
            stacklevel=3,
        )
