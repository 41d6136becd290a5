"""Fair timing on a noisy machine, on whichever device JAX has."""

import json
import os
import subprocess
import sys
import time

import jax
import numpy as np

WIDER = 16  # an accelerator's batches over a CPU's
_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compiled.append(event) if "backend_compile" in event else None
)


def is_cpu():
    return jax.default_backend() == "cpu"


def widened(system):
    return system if is_cpu() else system._replace(vectors=WIDER * system.vectors)


def timed(function, *arguments):
    """Its answer and its seconds. A call that compiles is made again, and that one counts."""
    for _ in range(2):
        _compiled.clear()
        start = time.perf_counter()
        answer = jax.block_until_ready(function(*arguments))
        seconds = time.perf_counter() - start
        if not _compiled:
            break
    return answer, seconds


def race(contestants, rounds):
    """Each one's median time. They take turns, so that a noisy spell hits them all."""
    times = [[timed(run)[1] for run in contestants.values()] for _ in range(rounds)]
    return dict(zip(contestants, np.median(times, 0), strict=True))


def take_turns(runs, count, turn):
    """The answers of each function of a slice, and its µs for one of `count` vectors.

    On a CPU they alternate every `turn` vectors. The times are summed, since a median would hide
    the few hard problems that take longest. An accelerator takes all at once, three times.
    """
    parts = [slice(k, k + turn) for k in range(0, count, turn)] if is_cpu() else [slice(None)]
    rounds = [[timed(run, part) for run in runs.values()] for part in parts]
    by_run = dict(zip(runs, zip(*rounds, strict=True), strict=True))
    answers = {label: np.concatenate([x for x, _ in own]) for label, own in by_run.items()}
    seconds = {label: sum(x for _, x in own) for label, own in by_run.items()}
    if not is_cpu():
        seconds = race({label: lambda run=run: run(parts[0]) for label, run in runs.items()}, 3)
    return answers, {label: 1e6 * value / count for label, value in seconds.items()}


def placed(sent):
    """With the problems where `detect` reads them soonest, before the clock starts."""
    return sent if is_cpu() else sent._replace(y=jax.device_put(sent.y), h=jax.device_put(sent.h))


def ours(sent, detector=None, soft=False, prior=None):
    """A function of a slice that gives LLRs or symbols on the host, as a peer's does."""
    sent = placed(sent)

    def run(part):
        options = {"soft": soft, "prior": None if prior is None else prior[part]}
        found = sent.some(part).detect(detector, **options)
        return np.asarray(found.llr if soft else found.symbols)

    return run


def in_a_process(code, *arguments, cores=1, **variables):
    """The JSON that this code prints last. It starts with no compiled program on the disk."""
    environment = os.environ | variables
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    allowed = sorted(os.sched_getaffinity(0))
    command = [sys.executable, "-c", code, json.dumps(arguments)]
    if is_cpu():
        command = ["taskset", "-c", ",".join(map(str, allowed[:cores])), *command]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])
