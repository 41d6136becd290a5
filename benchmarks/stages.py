"""What each stage of the default detector adds and costs on large systems."""

import argparse
import dataclasses

import devices
import numpy as np
from common import show
from contestants import (
    draws,
    ours,
    rayleigh,
    sionna,
    symbol_errors,
    system_name,
    take_turns,
    with_error,
)

import jaxmcmc as jm
from jaxmcmc.search.thresholds import Thresholds

# (rx, tx, bits per symbol, SNR in dB), vectors, vectors a turn
SYSTEMS = [
    ((32, 32, 6, 24), 4096, 512),
    ((64, 64, 4, 17), 2048, 256),
    ((64, 64, 6, 25), 2048, 256),
    ((128, 128, 4, 17), 512, 64),
]
CORRELATED = [(64, 32, 0.7, 17), (64, 32, 0.9, 24), (32, 32, 0.7, 23)]  # rx, tx, ρ, SNR in dB
HOPELESS = [((16, 16, 4, 20), 256), ((32, 32, 6, 24), 512), ((64, 64, 4, 17), 256)]


def variant(sweeps=4, **changes):
    return jm.BeamGibbs(sweeps=sweeps, thresholds=Thresholds(**changes))


VARIANTS = {
    "EP and the narrow beam": variant(sweeps=0, wide_beams_if_large=0),
    "+ the wide beams": variant(sweeps=0),
    "+ cold chains": variant(most_rounds=0),
    "+ hot chains: the default": None,
    "no wide beams": variant(wide_beams_if_large=0),
    "no chains, one more wide beam": variant(sweeps=0, wide_beams_if_large=4),
}


def compare(shape, count, part, variants):
    sent = rayleigh(*shape, count)
    runs = {"Sionna EP": sionna("EP", sent, batches=(part // 16, part // 4, part))}
    runs |= {label: ours(detector, sent) for label, detector in variants.items()}
    bits, seconds = take_turns(runs, sent, part)
    return [
        {
            "detector": label,
            "symbol error rate": with_error(symbol_errors(bits[label], sent)),
            "ms": f"{1e3 * seconds[label]:.3g}",
            "over Sionna EP": f"{seconds[label] / seconds['Sionna EP']:.2f}",
        }
        for label in runs
    ]


def failed_searches(rx, tx, rho, snr_db, count=4096):
    """Those whose answer costs clearly more than the sent vector, so that ML's would differ."""
    sent = draws(jm.channels.Kronecker(rx, tx, rho, rho), snr_db, count, "16qam")
    bits, seconds = take_turns({"default": ours(None, sent)}, sent, 1024)
    found, truth = (
        np.sum(np.abs(sent.y - np.matmul(sent.h, x[..., None])[..., 0]) ** 2, 1)
        for x in (jm.modulate(bits["default"], "16qam"), sent.symbols)
    )
    return {
        "system": f"{system_name(rx, tx, 4, snr_db)}, Kronecker {rho}",
        f"failed of {len(found)}": int(np.sum(found > truth + 3 * sent.noise_var)),
        "symbol error rate": with_error(symbol_errors(bits["default"], sent)),
        "ms": f"{1e3 * seconds['default']:.3g}",
    }


def hopeless(shape, part):
    """Milliseconds a vector where no search can succeed."""
    sent = rayleigh(*shape, part)
    cases = {
        "as above": sent,
        "−10 dB": rayleigh(*shape[:3], -10, part),
        "7 dB less": rayleigh(*shape[:3], shape[3] - 7, part),
        "noise_var / 100": dataclasses.replace(sent, noise_var=sent.noise_var / 100),
        "y of another h": dataclasses.replace(sent, y=np.roll(sent.y, 1, 0)),
    }
    seconds = take_turns({k: ours(None, x) for k, x in cases.items()}, sent, part)[1]
    return {"system": system_name(*shape)} | {k: f"{1e3 * s:.3g}" for k, s in seconds.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--default-only", action="store_true", help="leave out the variants")
    variants = {"default": None} if parser.parse_args().default_only else VARIANTS
    print(devices.share_with_sionna())
    for shape, count, part in SYSTEMS:
        title = f"{system_name(*shape)}, {count * devices.WIDER} vectors"
        show(title, compare(shape, count, part, variants))
    show("Correlated channels", [failed_searches(*system) for system in CORRELATED])
    show("Hopeless batches, ms", [hopeless(*system) for system in HOPELESS])
