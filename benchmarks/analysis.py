"""The sizes that mixing analysis reaches, and its speed beside NumPy's `eigvalsh`."""

import resource

import numpy as np
from common import machine, race, show, start, timed

import jaxmcmc as jm


def problems(n, count):
    sent = jm.channels.transmit(jm.channels.Gaussian(n, n), 10, count)
    return sent.y, sent.h, sent.noise_var


def row(job, seconds, remark=""):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"job": job, "seconds": f"{seconds:.1f}", "peak GiB": f"{peak:.1f}", "": remark}


def small_gaps():
    """NumPy is handed the finished symmetric matrices; our time includes building them."""
    y, h, noise_var = problems(5, 100_000)

    def numpy():
        total = 0
        for k in range(0, len(y), 5000):
            matrix = jm.mixing.transition_matrix(y[k : k + 5000], h[k : k + 5000], noise_var, 1)
            symmetric = np.sqrt(matrix * matrix.mT)
            total += timed(lambda symmetric=symmetric: np.linalg.eigvalsh(symmetric))
        return total

    def ours():
        return timed(lambda: jm.mixing.spectral_gap(y, h, noise_var, 1))

    seconds = race({"ours": ours, "numpy": numpy}, 1)
    ratio = seconds["ours"] / seconds["numpy"]
    return row("100,000 gaps, N = 5", seconds["ours"], f"{ratio:.2f}× the time of eigvalsh")


def large_gap(n, alpha, name="bpsk", scan="random"):
    """In a process of its own, so that the time and the peak are those of a first call."""
    code = """if True:
        import resource, sys, time
        import jaxmcmc as jm
        n, alpha, name, scan = *map(int, sys.argv[1:3]), *sys.argv[3:]
        sent = jm.channels.transmit(jm.channels.Gaussian(n, n, name != "bpsk"), 10, 1, name)
        gap, options = jm.mixing.spectral_gap, {"constellation": name, "scan": scan}
        start = time.perf_counter()
        found = gap(sent.y, sent.h, sent.noise_var, alpha, **options)[0]
        print(time.perf_counter() - start, resource.getrusage(0).ru_maxrss / 2**20, found)
    """
    seconds, peak, gap = map(float, start(code, n, alpha, name, scan).communicate()[0].split())
    job = f"spectral_gap, {n}×{n} {name.upper()}, {scan}, α = {alpha}"
    return row(job, seconds, f"the gap is {gap:.2g}") | {"peak GiB": f"{peak:.1f}"}


if __name__ == "__main__":
    rows = [large_gap(n, alpha) for n, alpha in [(12, 3), (20, 1), (20, 3), (20, 30), (22, 3)]]
    rows += [large_gap(5, 1, "16qam"), large_gap(20, 3, scan="sequential")]
    for n in (100, 1000):
        given = problems(n, 1)
        seconds = timed(lambda given=given: jm.mixing.couple(*given, 1.5).meeting_times)
        rows.append(row(f"couple, 256 pairs, N = {n}, α = 1.5", seconds))
    large, dense = problems(22, 1), problems(12, 1)
    rows.append(small_gaps())
    rows.append(row("local minima, N = 22", timed(lambda: jm.mixing.local_minima(*large[:2]).cost)))
    for function in (jm.mixing.spectrum, jm.mixing.mixing_time):
        seconds = timed(lambda function=function: function(*dense, 3))
        rows.append(row(f"{function.__name__}, N = 12", seconds))
    show(f"{__doc__} Compiling is included. {machine()}", rows)
