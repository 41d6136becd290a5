"""Our detectors and Sionna's as functions of a slice of the same draws, and fair turns for them.

The draws lie on the device before the clock starts, and every answer is copied to the host.
"""

import time

import devices
import jax
import numpy as np
from common import race, timed

import jaxmcmc as jm

_compile_events = set()
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _compile_events.add(event)
)


def system_name(rx, tx, width, snr_db):
    return f"{rx}×{tx} {'QPSK' if width == 2 else f'{2**width}-QAM'}, {snr_db} dB"


def draws(channel, snr_db, count, points):
    """`count` vectors on a CPU, and more on an accelerator."""
    return jm.channels.transmit(channel, snr_db, count * devices.WIDER, points)


def rayleigh(rx, tx, width, snr_db, count):
    return draws(jm.channels.Gaussian(rx, tx, True), snr_db, count, f"{2**width}qam")


def ours(detector, sent, soft=False, points=None):
    y, h, noise_var = devices.placed(sent.y), devices.placed(sent.h), float(sent.noise_var)
    points = f"{2 ** sent.bits.shape[-1]}qam" if points is None else points
    options = {"constellation": points, "detector": detector}

    def run(part):
        found = jm.detect(*(devices.rows(x, part) for x in (y, h)), noise_var, soft=soft, **options)
        return np.asarray(found.llr if soft else found.bits)

    return run


def white_noise(sent):
    count, rx = sent.y.shape
    one = float(sent.noise_var) * np.eye(rx, dtype=sent.y.dtype)
    return devices.tensor(one).expand(count, rx, rx)


def sionna(kind, sent, soft=False, batches=(128,), points=None):
    """It has its defaults, K-best has k = 64, and it runs in whichever of `batches` is fastest.

    Those are a CPU's batches. An accelerator tries 16 and 64 times the largest.
    """
    import torch
    from sionna.phy import mapping, mimo

    y, h = devices.tensor(sent.y), devices.tensor(sent.h)
    tx, width = sent.bits.shape[1:]
    covariance = white_noise(sent)
    output, hard = ("bit", False) if soft else ("symbol", True)
    if kind == "EP":
        detector = mimo.EPDetector(output, width, hard_out=hard)
    elif kind == "K-best" and points is not None:
        own = mapping.Constellation("custom", width, points=points.points, normalize=False)
        detector = mimo.KBestDetector(output, tx, 64, constellation=own, hard_out=hard)
    elif kind == "K-best":
        detector = mimo.KBestDetector(output, tx, 64, "qam", width, hard_out=hard)
    else:
        detector = mimo.LinearDetector("lmmse", output, "app", "qam", width, hard_out=hard)

    shifts = devices.tensor(np.arange(width - 1, -1, -1, np.int32))

    def run(part, batch):
        with torch.inference_mode():
            pieces = zip(*(x[part].split(batch) for x in (y, h, covariance)), strict=True)
            found = torch.cat([detector(*piece) for piece in pieces])
            return (found if soft else found[..., None] >> shifts & 1).cpu().numpy()

    def seconds_each(batch):
        try:
            return timed(lambda: run(slice(batch), batch)) / batch
        except torch.OutOfMemoryError:
            return np.inf

    wide = [factor * devices.WIDER * max(batches) for factor in (1, 4)]
    sizes = {min(n, len(y)) for n in (batches if devices.IS_CPU else wide)}
    seconds = race({n: lambda n=n: seconds_each(n) for n in sizes}, 5)
    return lambda part: run(part, min(seconds, key=seconds.get))


def _without_compiling(run, part):
    """A rare stage compiles in whichever turn first needs it, so such a turn is taken again."""
    for _ in range(2):
        _compile_events.clear()
        start = time.perf_counter()
        answer, seconds = run(part), time.perf_counter() - start
        if not any("compile" in event for event in _compile_events):
            break
    return answer, seconds


def take_turns(runs, sent, part):
    """Each run's answers for all of `sent`, and its mean seconds for one, after compiling.

    On a CPU they alternate every `part` vectors or so, so that a noisy spell hits them all. A
    median would hide the few hard problems that take the default detector longest. An accelerator
    takes them all at once, three times.
    """
    count = len(sent.y)
    if not devices.IS_CPU:
        answers = {label: run(slice(count)) for label, run in runs.items()}
        turns = {k: lambda k=k: timed(lambda: runs[k](slice(count))) / count for k in runs}
        return answers, race(turns, 3)
    edges = np.linspace(0, count, max(count // part, 1) + 1).astype(int)
    answers, seconds = {label: [] for label in runs}, dict.fromkeys(runs, 0.0)
    for run in runs.values():
        run(slice(edges[1]))
    for some in map(slice, edges[:-1], edges[1:]):
        for label, run in runs.items():
            answer, taken = _without_compiling(run, some)
            answers[label].append(answer)
            seconds[label] += taken / count
    return {label: np.concatenate(parts) for label, parts in answers.items()}, seconds


def symbol_errors(bits, sent):
    """Each vector's share of wrong symbols."""
    return np.any(bits != np.asarray(sent.bits), -1).mean(1)


def with_error(samples):
    return f"{samples.mean():.2g} ± {samples.std() / len(samples) ** 0.5:.1g}"


def ratio(errors, reference, digits=2):
    """With the standard error of paired draws."""
    value = errors.mean() / reference.mean()
    error = np.std(errors - value * reference) / len(errors) ** 0.5 / reference.mean()
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def information(llr, sent):
    signed = (2 * np.asarray(sent.bits[: len(llr)], float) - 1) * llr
    return 1 - np.logaddexp(0, -signed).mean() / np.log(2)
