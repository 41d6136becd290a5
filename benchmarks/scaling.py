"""How do a Monte Carlo run and an analysis of mixing scale? Each case has a process of its own."""

from .harness import Table
from .systems import figure
from .timing import in_a_process

START = r"""
import json, re, statistics, sys, timeit
import jaxmcmc as jm

def report(seconds):  # `getrusage` would count the parent's peak too
    peak = re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1]
    print(json.dumps([seconds, int(peak) / 1024]))
"""
SIMULATION = """
detector, n, points, snr_db, trials = json.loads(sys.argv[1])
options = {"constellation": points, "trials": trials, "progress": False}
run = lambda: jm.simulate(detector, snr_db, tx=n, **options)
report(statistics.median(timeit.repeat(run, number=1, repeat=3)))  # the first one compiles
"""
ANALYSIS = """
function, n = json.loads(sys.argv[1])
sent = jm.channels.transmit(jm.channels.Gaussian(n, n), 10, 1)
run = lambda: getattr(jm.mixing, function)(sent.y, sent.h, sent.noise_var, 1.5)
report(timeit.timeit(run, number=1))
"""
GIBBS, DEFAULT = ("gibbs", 10, "bpsk", 10), ("auto", 8, "16qam", 17)
RUNS = [(job, 10**6, cores) for job in (GIBBS, DEFAULT) for cores in (1, 2)] + [(GIBBS, 10**7, 2)]
ANALYSES = [("spectral_gap", 12), ("spectral_gap", 22), ("mixing_time", 12), ("couple", 1000)]


def simulation(job, trials, cores):
    seconds, peak = in_a_process(START + SIMULATION, *job, trials, cores=cores)
    return {"job": job, "trials": trials, "cores": cores, "seconds": seconds, "peak_mib": peak}


def show_runs(rows):
    return [
        {
            "run": "`{0}`, {1}×{1} `{2}`, {3} dB".format(*row["job"]),
            "trials": f"{row['trials']:,}",
            "cores": row["cores"],
            "trials a second": f"{float(figure(row['trials'] / row['seconds'])):,.0f}",
            "peak MiB": f"{row['peak_mib']:.0f}",
        }
        for row in rows
    ]


def analysis(function, n):
    seconds, peak = in_a_process(START + ANALYSIS, function, n)
    return {"function": function, "n": n, "seconds": seconds, "peak_mib": peak}


def show_analyses(rows):
    return [
        {
            "function": f"`{row['function']}`",
            "N": row["n"],
            "seconds": figure(row["seconds"]),
            "peak GiB": f"{row['peak_mib'] / 1024:.1f}",
        }
        for row in rows
    ]


TABLES = {
    "runs": Table(simulation, lambda: RUNS, (("lmmse", 4, "bpsk", 10), 2000, 1), show_runs),
    "analyses": Table(analysis, lambda: ANALYSES, ("spectral_gap", 4), show_analyses),
}
