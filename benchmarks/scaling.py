"""How a Monte Carlo run scales with trials, cores and processes, and what saving costs."""

import functools
import json
import os
import socket
import statistics
import tempfile

from common import machine, race, show, start

# A short run first compiles everything, so that the timed one shows the steady rate.
WORKER = """
import json, resource, sys, time
import jax, jaxmcmc as jm
from jaxmcmc.cli import joining
from jaxmcmc.simulation import store

trials, out, *job = json.loads(sys.argv[1])
joining.join(*(job or [None] * 3))
saving, save = [], store.Folder.save

def timed_save(*arguments):
    begin = time.perf_counter()
    save(*arguments)
    saving.append(time.perf_counter() - begin)

store.Folder.save, store.Folder.export = timed_save, lambda *arguments: None
jm.simulate("gibbs", 10, trials=50_000, progress=False)
begin = time.perf_counter()
jm.simulate("gibbs", 10, trials=trials, out=out, progress=False)
seconds = time.perf_counter() - begin
print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, sum(saving)]))
"""
DETECT = """
import sys, timeit
import jax, jaxmcmc as jm

sent = jm.channels.transmit(jm.channels.Gaussian(16, 16, True), 20, 8192, "16qam")
problem = sent.y, sent.h, sent.noise_var
call = lambda: jax.block_until_ready(jm.detect(*problem, constellation="16qam"))
for _ in sys.stdin:
    print(timeit.timeit(call, number=1), flush=True)
"""
CORES = sorted(os.sched_getaffinity(0))[:2]


def run(trials, cores, processes=1):
    """Seconds, peak MiB, and seconds spent saving."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as out:
        if processes == 1:
            jobs = [start(WORKER, json.dumps([trials, out]), cores=cores)]
        else:
            jobs = [
                start(WORKER, json.dumps([trials, out, address, processes, rank]), cores=[core])
                for rank, core in enumerate(cores)
            ]
        return [json.loads(job.communicate()[0].splitlines()[-1]) for job in jobs][0]  # noqa: RUF015


def detect_speedup():
    """Two cores against one. Both workers stay alive, so that they can take turns."""
    workers = {n: start(DETECT, cores=CORES[:n]) for n in (1, 2)}

    def turn(worker):
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    seconds = race({n: functools.partial(turn, worker) for n, worker in workers.items()}, 15)
    for worker in workers.values():
        worker.communicate()
    return seconds[1] / seconds[2]


if __name__ == "__main__":
    rounds = [(run(10**6, CORES[:1]), run(10**6, CORES), run(10**6, CORES, 2)) for _ in range(3)]
    one, two, pair = (
        statistics.median(r[0] for r in column) for column in zip(*rounds, strict=True)
    )
    short_memory = statistics.median(r[1][1] for r in rounds)
    long, long_memory, saving = run(10**7, CORES)
    figures = {
        "one core, 1e6 trials": f"{one:.1f} s",
        "two cores against one": f"{one / two:.2f}×",
        "the same for `detect`, default, 16×16 16-QAM": f"{detect_speedup():.2f}×",
        "two pinned processes against one": f"{one / pair:.2f}×",
        "time, 1e7 against 1e6 trials": f"{long / two:.2f}×",
        "peak memory, 1e7 trials": f"{long_memory:.0f} MiB ({long_memory / short_memory - 1:+.1%})",
        "time spent saving": f"{saving / long:.2%}",
    }
    rows = [{"measure": name, "value": value} for name, value in figures.items()]
    show(f"{__doc__} Gibbs, 10×10, 100 sweeps. {machine()}", rows)
