"""Our detectors and Sionna's as functions of a slice of the same draws, and fair turns for them."""

import time

import numpy as np
from common import race, timed

import jaxmcmc as jm


def system_name(rx, tx, width, snr_db):
    return f"{rx}×{tx} {'QPSK' if width == 2 else f'{2**width}-QAM'}, {snr_db} dB"


def rayleigh(rx, tx, width, snr_db, count):
    return jm.channels.transmit(jm.channels.Gaussian(rx, tx, True), snr_db, count, f"{2**width}qam")


def ours(detector, sent, soft=False, points=None):
    y, h, noise_var = np.asarray(sent.y), np.asarray(sent.h), float(sent.noise_var)
    points = f"{2 ** sent.bits.shape[-1]}qam" if points is None else points
    options = {"constellation": points, "detector": detector}

    def run(part):
        found = jm.detect(y[part], h[part], noise_var, soft=soft, **options)
        return np.asarray(found.llr if soft else found.bits)

    return run


def sionna(kind, sent, soft=False, batches=(128,), points=None):
    """It has its defaults, K-best has k = 64, and it runs in whichever of `batches` is fastest."""
    import torch
    from sionna.phy import mapping, mimo

    y, h = (torch.tensor(np.asarray(x)) for x in (sent.y, sent.h))
    (rx, tx), width = h.shape[1:], sent.bits.shape[-1]
    covariance = float(sent.noise_var) * torch.eye(rx, dtype=y.dtype).expand(len(y), rx, rx)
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

    def run(part, batch):
        with torch.inference_mode():
            pieces = zip(*(x[part].split(batch) for x in (y, h, covariance)), strict=True)
            found = torch.cat([detector(*piece) for piece in pieces]).numpy()
        return found if soft else found[..., None] >> np.arange(width)[::-1] & 1

    trials = {n: lambda n=n: timed(lambda: run(slice(n), n)) / n for n in batches}
    seconds = race(trials, 5)
    return lambda part: run(part, min(seconds, key=seconds.get))


def take_turns(runs, count, part):
    """Each run's answers for all `count` vectors, and its mean seconds for one, after compiling.

    They alternate every `part` vectors or so, so that a noisy spell hits them all. A median would
    hide the few hard problems that take the default detector longest.
    """
    edges = np.linspace(0, count, max(count // part, 1) + 1).astype(int)
    answers, seconds = {label: [] for label in runs}, dict.fromkeys(runs, 0.0)
    for run in runs.values():
        run(slice(edges[1]))
    for some in map(slice, edges[:-1], edges[1:]):
        for label, run in runs.items():
            start = time.perf_counter()
            answers[label].append(run(some))
            seconds[label] += (time.perf_counter() - start) / count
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
