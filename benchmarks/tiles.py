"""Scan the tile sizes of `engine/platform.py` on JAX's device, one at a time, in a time limit."""

import argparse
import dataclasses
import functools
import time

import devices
import numpy as np
from common import race, show, timed

import jaxmcmc as jm
from jaxmcmc.engine import platform

# By the size that limits it: detector, streams, constellation, SNR in dB, vectors on a CPU
JOBS = [
    ("widest", "LMMSE", 3, "16qam", 15, 2**16),
    ("cache", "EP", 12, "16qam", 19, 2**13),
    ("widest", "Gibbs", 12, "bpsk", 11, 2**14),
    ("paths", "BeamGibbs", 6, "16qam", 16, 2**14),
]
FACTORS = 1 / 4, 4, 1 / 16  # in this order for all jobs, so that a short scan covers each


def resized(usual, size, factor):
    changed = dataclasses.replace(usual, **{size: int(factor * getattr(usual, size))})
    return dataclasses.replace(changed, memory=max(changed.memory, changed.cache))


@functools.cache
def detection(detector, streams, points, snr_db, count):
    channel = jm.channels.Gaussian(streams, streams, points != "bpsk")
    sent = jm.channels.transmit(channel, snr_db, count * devices.WIDER, points, key=1)
    problem = devices.placed(sent.y), devices.placed(sent.h), float(sent.noise_var)
    options = {"constellation": points, "detector": getattr(jm, detector)()}

    def bits(target):
        platform.of = lambda device: target
        return jm.detect(*problem, **options, soft=detector != "Gibbs").bits

    return bits


def trial(usual, factor, size, *job):
    bits, targets = detection(*job), {"usual": usual, "other": resized(usual, size, factor)}
    is_other = np.not_equal(*map(bits, targets.values())).any((1, 2))
    seconds = race({k: lambda x=x: timed(lambda: bits(x)) for k, x in targets.items()}, 7)
    return {
        "job": "{0}, {1}×{1} {2}".format(*job),
        "size": f"{size} = {getattr(targets['other'], size):,}",
        "over the usual size": f"{factor:g}",
        "usual vectors/s": f"{len(is_other) / seconds['usual']:,.0f}",
        "time / usual": f"{seconds['other'] / seconds['usual']:.2f}",
        "other answers": is_other.sum(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=8)
    deadline = time.monotonic() + 60 * parser.parse_args().minutes
    setting, usual = devices.take(), platform.of_default()
    trials, rows, longest = [(factor, *job) for factor in FACTORS for job in JOBS], [], 0
    for arguments in trials:
        if (began := time.monotonic()) + 2 * longest > deadline:
            break
        rows.append(trial(usual, *arguments))
        longest = max(longest, time.monotonic() - began)
        print(*rows[-1].values(), sep="; ", flush=True)
    title = f"{len(rows)} of {len(trials)} trials. {setting}"
    show(title, sorted(rows, key=lambda row: (row["job"], float(row["over the usual size"]))))


if __name__ == "__main__":
    main()
