"""`simulate`: feed the devices, collect their counts, and save as it goes."""

import collections
import contextlib
import functools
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

from ..detectors.function import FunctionDetector
from ..engine.sharding import apart_from_mesh
from ..engine.threads import callers, serial_blas
from ..model.status import Status
from ..support.checks import whole_number
from ..support.progress import progress_bar
from . import hosts, signals, store
from .chunks import chunks_per_call
from .counter import Counter
from .experiment import Experiment
from .grid import checked_rate, grid
from .results import Point, Results
from .resuming import begin, differences
from .schedule import TARGETS, Schedule, targets_in

_SAVE_SECONDS = 3.0

_USUAL_CAUSES = (
    f"{Status.BUDGET_EXHAUSTED.message}. Above 60 dB, rounding may also have changed which vector "
    "is the best; enable jax_enable_x64"
)


@apart_from_mesh
def simulate(
    detectors: Any = ("gibbs", "lmmse", "ml"),
    snr_db: Any = None,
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
    ebn0_db: Any = None,
    code_rate: float | None = None,
    csi_error: float = 0.0,
    soft: bool = False,
    target_vector_errors: int | None = None,
) -> Results:
    """Measure error rates for every detector at every SNR, on the same draws.

    Args:
        detectors: Names such as "lmmse" or detector instances, in a list, or in a dict that labels
            them. `Gibbs(alpha=[1, 2, 3])` gives a row for each α. One of your own is an `MCMC` with
            your kernel, or a JAX function or Equinox module. That takes `y[batch, rx]`,
            `h[batch, rx, tx]`, a scalar `noise_var` and, if it has that parameter, a `key`. It
            returns `symbols[batch, tx]`, or those and `llr[batch, tx, bits]`.
        snr_db: E‖hx‖²/E‖n‖² in dB, one value or several. By default they are 6, 10 and 14.
        tx: The streams of the default channel, which is i.i.d. Gaussian, and complex if the
            constellation is. By default there are 10.
        rx: Its receive antennas, by default as many as `tx`.
        constellation: As for `jm.detect`.
        channel: An ensemble from `jm.channels`, or your own channels `[..., rx, tx]`.
        trials: The transmitted vectors for each SNR.
        target_errors: End an SNR early, once every row has this many bit errors. One burst can end
            it, so the estimate runs high. Prefer `target_vector_errors`.
        key: A JAX key or an integer seed.
        out: A folder for results.json, results.csv and ber.png. If it holds this same run, the run
            goes on from there, also to more trials or SNRs.
        devices: How many of the local devices to use, by default all.
        memory: The bytes for one chunk's draws. It sets the chunk size, and so the random numbers.
        progress: Whether to show a progress bar.
        ml_bound: Whether to count the errors whose answer costs no more than the sent vector. ML
            gets those vectors wrong too, so their rate is a lower bound on its vector error rate.
        ebn0_db: In place of `snr_db`, the energy per data bit over N0 in dB, as Sionna defines it.
        code_rate: The data bits per sent bit, for `ebn0_db`. By default it is 1. Nothing is
            decoded.
        csi_error: The variance of each entry's error in the h that the detectors see. The noise
            variance that they are told includes what this error adds.
        soft: Whether to measure the LLRs' mutual information per bit.
        target_vector_errors: End an SNR early, once every row has this many wrong vectors. With
            `target_errors` too, both must be met.

    Returns:
        A `Results`, whose `rows` have the counts, rates and 95% intervals for each detector, α and
        SNR.

    Examples:
        >>> results = simulate("lmmse", [0, 10], tx=4, trials=1000, progress=False)
        >>> [(row["snr_db"], row["trials"]) for row in results.rows]
        [(0.0, 1000), (10.0, 1000)]
    """
    experiment = Experiment.checked(
        detectors, channel, rx, tx, constellation, key, csi_error, ml_bound, soft
    )
    code_rate = checked_rate(code_rate, ebn0_db)
    data_bits = (code_rate or 1) * experiment.bits_per_vector
    snrs = grid(snr_db, ebn0_db, data_bits, experiment.noise_is_complex)
    local = _local_devices(devices)
    trials = whole_number("trials", trials, 1, 10**18)
    targets = {
        name: None if given is None else whole_number(name, given)
        for name, given in zip(TARGETS, (target_errors, target_vector_errors), strict=True)
    }
    if memory is not None:
        memory = whole_number("memory", memory, 1, 2**36)
    settings: dict[str, Any] = experiment.settings() | {"memory": memory, "code_rate": code_rate}
    budget: dict[str, Any] = {"snr_db": [*snrs], "trials": trials, **targets}
    workers = _agree(settings | budget | {"devices": len(local)}, local)

    folder = store.Folder(out) if out is not None and hosts.is_leader() else None
    with contextlib.ExitStack() as stack:
        if folder:
            stack.callback(folder.close)
        start = functools.partial(begin, experiment, settings, budget, snrs, folder)
        run = store.from_json(hosts.from_leader(lambda: store.to_json(start())))
        points = [point for point in run.points if point.snr_db in snrs]
        chunk, everywhere = run.settings["chunk"], len(local) * jax.process_count()
        per_call = chunks_per_call(experiment, chunk, trials, memory)
        schedule = Schedule(
            points, settings["seed"], trials, targets_in(targets), chunk, per_call * everywhere
        )

        def save() -> None:
            run.complete = not schedule.remaining()
            if folder:
                folder.save(run)

        received = stack.enter_context(signals.deferred()) if out is not None else []
        if schedule.remaining():
            stack.enter_context(serial_blas())
            pool = ThreadPoolExecutor(workers)
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            total, is_shown = trials * len(points), progress and hosts.is_leader()
            done = total - schedule.remaining()
            with progress_bar(total, "compiling", " trials", is_shown, done) as bar:
                counter = Counter(experiment, chunk, per_call, local, pool)
                _collect(schedule, counter, pool, workers, bar, save, received)
        save()
        results = run.results()
        if folder:
            folder.export(results)
    if received:
        if folder:
            advice = "Run the same command again to go on."
            print(f"Stopped. Progress is saved in {folder.path}. {advice}", file=sys.stderr)
        raise signals.stop_as_asked(received[0])
    _warn_if_doubtful(results, experiment)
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
    queue, saved_at, at_first = collections.deque(), time.monotonic(), bar.n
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
            tallies = future.result()
            # A signal to any process rides along, so that all stop at the same round.
            gathered = hosts.gather(np.append(tallies, received[0] if received else 0))
            schedule.accept(point, tickets, gathered[:, :-1].reshape(-1, *tallies.shape[1:]))
            if bar.n == at_first:
                bar.unpause()  # compiling should not count in the estimate of the time left
            bar.set_description(point.place, refresh=False)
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


def _agree(settings: dict[str, Any], local: list[Any]) -> int:
    """Check that all processes mean the same run, and settle how many threads each uses."""
    everyone = hosts.gather_json([settings, callers(local)])
    for rank, (theirs, _) in enumerate(everyone):
        if conflicts := "; ".join(differences(everyone[0][0], theirs)):
            raise ValueError(f"process 0 (there) and process {rank} (here) disagree: {conflicts}")
    return min(threads for _, threads in everyone)


def _local_devices(count: int | None) -> list[Any]:
    local = jax.local_devices()
    return local if count is None else local[: whole_number("devices", count, 1, len(local))]


def _warn_if_doubtful(results: Results, experiment: Experiment) -> None:
    labels = {row["detector"] for row in results.rows if row["doubtful"]}
    own = {
        entry.label for entry in experiment.entries if isinstance(entry.detector, FunctionDetector)
    }
    kernels = {entry.label for entry in experiment.entries if entry.fingerprint} - own
    causes = {
        "are not finite": labels & own,
        "met a NaN or an index out of range, which jm.kernels.check can locate": labels & kernels,
        f"have a status other than OK. Most often, {_USUAL_CAUSES}": labels - own - kernels,
    }
    for cause, some in causes.items():
        if some:
            text = f"some answers of {', '.join(sorted(some))} (see the column 'doubtful') {cause}"
            warnings.warn(text, RuntimeWarning, stacklevel=4)
