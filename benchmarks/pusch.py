"""Sionna's PUSCH receiver with our detector and with its own: block errors, and time."""

import time

import blocks
import numpy as np
import torch
from common import machine, pin, race, show, timed
from sionna import phy
from sionna.phy.channel import tr38901

import jaxmcmc as jm

LAYERS, BITS, BLOCKS, CARRIER = 4, 4, 128, 3.5e9
BATCHES = (1, 4, 8)  # each receiver gets the fastest of these


def transmitter():
    config = phy.nr.PUSCHConfig(num_antenna_ports=LAYERS, num_layers=LAYERS, n_size_bwp=8)
    config.carrier.subcarrier_spacing = 30
    config.dmrs.additional_position = 1
    config.dmrs.dmrs_port_set = list(range(LAYERS))
    config.tb.mcs_index = 16
    return phy.nr.PUSCHTransmitter(config), float(config.tb.target_coderate)


def channels():
    """Each model, with the Eb/N0 in dB at which to try it."""
    array = tr38901.AntennaArray(1, LAYERS // 2, "dual", "cross", "omni", CARRIER)
    return {
        "Rayleigh block fading": (
            phy.channel.RayleighBlockFading(1, LAYERS, 1, LAYERS),
            (1, 4, 7),
        ),
        "CDL-B, 100 ns, 3 m/s": (
            tr38901.CDL("B", 100e-9, CARRIER, array, array, "uplink", min_speed=3),
            (0, 2, 4),
        ),
    }


def receivers(sender):
    """All estimate the channel by least squares, which is the receiver's default."""
    where = sender.resource_grid, phy.mimo.StreamManagement(np.ones([1, 1]), LAYERS)
    detectors = {
        "default": jm.sionna.OFDMDetector(*where, "16qam"),
        "Sionna K-best": phy.ofdm.KBestDetector("bit", LAYERS, 64, *where, "qam", BITS),
        "Sionna EP": phy.ofdm.EPDetector("bit", *where, BITS),
        "Sionna LMMSE": phy.ofdm.LinearDetector("lmmse", "bit", "app", *where, "qam", BITS),
    }
    return {name: phy.nr.PUSCHReceiver(sender, mimo_detector=d) for name, d in detectors.items()}


def fastest_batch(receiver, y, no):
    trials = {n: lambda n=n: timed(lambda: receiver(y[:n], no)) / n for n in BATCHES}
    seconds = race(trials, 3)
    return min(seconds, key=seconds.get)


@torch.inference_mode()
def measure():
    sender, rate = transmitter()
    grid, contestants, batch = sender.resource_grid, receivers(sender), {}
    for title, (model, levels) in channels().items():
        channel = phy.channel.OFDMChannel(model, grid, normalize_channel=True)
        for ebn0_db in levels:
            no = phy.utils.ebnodb2no(ebn0_db, BITS, rate, grid)
            failed, seconds = {name: [] for name in contestants}, dict.fromkeys(contestants, 0.0)
            for _ in range(BLOCKS // BATCHES[-1]):
                x, bits = sender(BATCHES[-1])
                y = channel(x, no)
                batch = batch or {k: fastest_batch(r, y, no) for k, r in contestants.items()}
                for name, receiver in contestants.items():
                    start = time.perf_counter()
                    decoded = torch.cat([receiver(part, no) for part in y.split(batch[name])])
                    seconds[name] += time.perf_counter() - start
                    failed[name].append((decoded != bits).any(-1).numpy())
            yield title, ebn0_db, {k: np.concatenate(x) for k, x in failed.items()}, seconds


def main():
    pin(1)
    torch.set_num_threads(1)
    phy.config.seed = 1
    panels, errors, times = {}, [], {}
    for title, ebn0_db, failed, seconds in measure():
        panels.setdefault(title, {})[ebn0_db] = failed
        excess = blocks.excess(failed["default"], failed["Sionna K-best"])
        place = {"channel": title, "Eb/N0 (dB)": ebn0_db}
        errors.append(place | blocks.counts(failed) | {"default − K-best": excess})
        times.setdefault(title, []).append(seconds)
    show(f"Block errors of {BLOCKS}. {machine()}, one core", errors)

    def row(title, points):
        each = {name: np.mean([p[name] for p in points]) / BLOCKS for name in points[0]}
        ratio = {"default / EP": f"{each['default'] / each['Sionna EP']:.2f}"}
        return {"channel": title} | {k: f"{1e3 * x:.0f}" for k, x in each.items()} | ratio

    show("Milliseconds per block in the whole receiver", [row(*item) for item in times.items()])
    blocks.draw(panels, "pusch.png")


if __name__ == "__main__":
    main()
