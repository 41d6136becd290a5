"""Soft output on link shapes, on one core, beside Sionna: microseconds and information."""

import functools

from common import machine, pin, race, show, timed
from contestants import information, ours, rayleigh, sionna, system_name, take_turns

import jaxmcmc as jm

# rx, tx, bits per symbol, SNR in dB
SHAPES = [(2, 2, 6, 22), (4, 4, 4, 16), (16, 4, 4, 4), (8, 8, 4, 17), (64, 16, 6, 12)]
BATCH, TURNS = 4096, 6


def beside_sionna(shape):
    """A row for the default detector, and one for our LMMSE and EP."""
    sent = rayleigh(*shape, BATCH * TURNS)
    runs = {
        f"Sionna {kind}": sionna(kind, sent, soft=True, batches=(256, 1024, BATCH))
        for kind in ("LMMSE", "EP")
    }
    detectors = {"default": None, "LMMSE": jm.LMMSE(), "EP": jm.EP()}
    runs |= {label: ours(detector, sent, soft=True) for label, detector in detectors.items()}
    llrs, seconds = take_turns(runs, BATCH * TURNS, BATCH)

    def times(own, peer):
        row = {label: f"{1e6 * seconds[label]:.1f}" for label in (own, peer)}
        return row | {f"{own} / {peer}": f"{seconds[own] / seconds[peer]:.2f}"}

    name = {"system": system_name(*shape)}
    carried = {f"{k}, bits": f"{information(llrs[k], sent):.4f}" for k in ("default", "Sionna EP")}
    baselines = times("LMMSE", "Sionna LMMSE") | times("EP", "Sionna EP")
    return name | times("default", "Sionna EP") | carried, name | baselines


def sharing():
    sent = rayleigh(*SHAPES[-1], BATCH)
    noise = sent.y - (sent.h @ sent.symbols[..., None])[..., 0]

    def through(h, *batch):
        y = (h @ sent.symbols.reshape(*batch, -1, 1))[..., 0] + noise.reshape(*batch, -1)
        return y, h

    problems = {
        "an h each": (sent.y, sent.h),
        "h[256, 1] for y[256, 16]": through(sent.h[:256, None], 256, 16),
        "one h": through(sent.h[0], BATCH),
    }
    detect = functools.partial(jm.detect, constellation="64qam", detector=jm.LMMSE(), soft=True)
    contestants = {
        label: lambda problem=problem: timed(lambda: detect(*problem, sent.noise_var)) / BATCH
        for label, problem in problems.items()
    }
    race(contestants, 1)
    seconds = race(contestants, 7)
    return [
        {
            "channels": label,
            "time": f"{1e6 * value:.1f}",
            "share": f"{value / seconds['an h each']:.2f}",
        }
        for label, value in seconds.items()
    ]


if __name__ == "__main__":
    pin(1)
    import torch

    torch.set_num_threads(1)
    default, baselines = zip(*map(beside_sionna, SHAPES), strict=True)
    show(f"{__doc__} {machine()}", default)
    show("Our baselines", baselines)
    show("LMMSE at 64×16 64-QAM, for 4,096 vectors", sharing())
