"""Soft output on link shapes, beside Sionna: microseconds and information."""

import argparse
import functools

import devices
from common import race, show, timed
from contestants import (
    draws,
    information,
    ours,
    rayleigh,
    sionna,
    symbol_errors,
    system_name,
    take_turns,
)

import jaxmcmc as jm

# rx, tx, bits per symbol, SNR in dB
SHAPES = [(2, 2, 6, 22), (4, 4, 4, 16), (16, 4, 4, 4), (8, 8, 4, 17), (64, 16, 6, 12)]
BATCH, TURNS = 4096, 6
# streams and antennas, bits per symbol, correlation: the SNRs in dB at which the default's symbol
# error rate is near 0.3, 0.1 and 0.01
HIGH_ORDER = {
    (2, 6, 0): (20, 24, 30.5),
    (2, 6, 0.7): (23, 27.5, 33.5),
    (2, 8, 0): (27, 31, 38),
    (2, 8, 0.7): (30, 34, 41.5),
    (4, 6, 0): (21, 24, 27.5),
    (4, 6, 0.7): (25.5, 28.5, 32),
    (4, 8, 0): (27.5, 30.5, 34),
    (4, 8, 0.7): (32.5, 35, 38.5),
    (8, 6, 0): (21.5, 23.5, 26),
    (8, 6, 0.7): (26.5, 28.5, 30.5),
    (8, 8, 0): (28.5, 30.25, 32.25),
    (8, 8, 0.7): (33.5, 35.25, 37),
    (16, 6, 0): (21.75, 23.25, 24.75),
    (16, 6, 0.7): (27.25, 28.25, 29.5),
    (16, 8, 0): (28.75, 29.75, 31),
    (16, 8, 0.7): (34.25, 35.25, 36.5),
}


def beside_sionna(shape):
    """A row for the default detector, and one for our LMMSE and EP."""
    sent = rayleigh(*shape, BATCH * TURNS)
    runs = {
        f"Sionna {kind}": sionna(kind, sent, soft=True, batches=(256, 1024, BATCH))
        for kind in ("LMMSE", "EP")
    }
    detectors = {"default": None, "LMMSE": jm.LMMSE(), "EP": jm.EP()}
    runs |= {label: ours(detector, sent, soft=True) for label, detector in detectors.items()}
    llrs, seconds = take_turns(runs, sent, BATCH)

    def times(own, peer):
        row = {label: f"{1e6 * seconds[label]:.1f}" for label in (own, peer)}
        return row | {f"{own} / {peer}": f"{seconds[own] / seconds[peer]:.2f}"}

    name = {"system": system_name(*shape)}
    carried = {f"{k}, bits": f"{information(llrs[k], sent):.4f}" for k in ("default", "Sionna EP")}
    baselines = times("LMMSE", "Sionna LMMSE") | times("EP", "Sionna EP")
    return name | times("default", "Sionna EP") | carried, name | baselines


def high_order(streams, width, correlation, snrs):
    channel = jm.channels.Kronecker(streams, streams, correlation, correlation)
    batch = BATCH if streams <= 4 else 1024
    count, cells = batch * (TURNS if streams <= 8 else 2), []
    for snr_db in snrs:
        sent = draws(channel, snr_db, count, f"{2**width}qam")
        peer = sionna("EP", sent, soft=True, batches={256, 1024, batch})
        llrs, seconds = take_turns({"ours": ours(None, sent, True), "EP": peer}, sent, batch)
        errors, carried = symbol_errors(llrs["ours"] > 0, sent), information(llrs["ours"], sent)
        cells.append((errors.mean(), carried, 1e6 * seconds["EP"], seconds["ours"] / seconds["EP"]))
    labels = {"SER": ".3f", "bits": ".4f", "Sionna EP, µs": ".0f", "ratio": ".2f"}
    row = {"system": system_name(streams, streams, width, ", ".join(map(str, snrs)))}
    columns = zip(labels.items(), zip(*cells, strict=True), strict=True)
    joined = {label: ", ".join(f"{x:{form}}" for x in column) for (label, form), column in columns}
    return row | {"correlation": correlation} | joined


def sharing():
    sent = rayleigh(*SHAPES[-1], BATCH)
    count = len(sent.y)
    noise = sent.y - (sent.h @ sent.symbols[..., None])[..., 0]

    def through(h, *batch):
        y = (h @ sent.symbols.reshape(*batch, -1, 1))[..., 0] + noise.reshape(*batch, -1)
        return y, h

    problems = {
        "an h each": (sent.y, sent.h),
        "an h for 16": through(sent.h[: count // 16, None], count // 16, 16),
        "one h": through(sent.h[0], count),
    }
    detect = functools.partial(jm.detect, constellation="64qam", detector=jm.LMMSE(), soft=True)
    contestants = {
        label: lambda problem=problem: timed(lambda: detect(*problem, sent.noise_var)) / count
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, nargs="+", help="only these sizes of the QAM grid")
    streams = parser.parse_args().streams
    setting = devices.share_with_sionna()
    grid = [(*key, snrs) for key, snrs in HIGH_ORDER.items() if key[0] in (streams or key[:1])]
    show(f"High-order QAM. {setting}", [high_order(*system) for system in grid])
    if not streams:
        default, baselines = zip(*map(beside_sionna, SHAPES), strict=True)
        show(__doc__, default)
        show("Our baselines", baselines)
        show("LMMSE at 64×16 64-QAM", sharing())
