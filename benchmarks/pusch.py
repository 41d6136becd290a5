"""Sionna's PUSCH receiver with our detector and with its own: block errors, and time."""

import time

import blocks
import devices
import numpy as np
import torch
from common import race, show, timed
from sionna import phy
from sionna.phy.channel import tr38901

import jaxmcmc as jm

LAYERS, BITS, BLOCKS, CARRIER = 4, 4, 128, 3.5e9
BATCHES = [n * devices.WIDER for n in (1, 4, 8)]  # each receiver gets the fastest of these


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
    trials = {n: lambda n=n: timed(lambda: receiver(y[:n], no).cpu()) / n for n in BATCHES}
    seconds = race(trials, 3)
    return min(seconds, key=seconds.get)


class Link:
    """For `jm.simulate_link`. It times its receiver, at the batch size that suits that best."""

    def __init__(self, sender, rate, channel, receiver):
        self.sender, self.rate, self.channel, self.receiver = sender, rate, channel, receiver
        self.batch, self.seconds = None, []

    def __call__(self, batch_size, ebn0_db, key):
        no = phy.utils.ebnodb2no(ebn0_db, BITS, self.rate, self.sender.resource_grid)
        x, bits = self.sender(batch_size)
        y = self.channel(x, no)
        self.batch = self.batch or fastest_batch(self.receiver, y, no)
        bits = bits.cpu()  # which waits for the channel
        start = time.perf_counter()
        decoded = torch.cat([self.receiver(part, no) for part in y.split(self.batch)]).cpu()
        self.seconds.append((time.perf_counter() - start) / batch_size)
        return bits, decoded


def main():
    setting = devices.share_with_sionna()
    (sender, rate), panels, errors, times = transmitter(), {}, [], {}
    contestants = receivers(sender)
    for title, (model, levels) in channels().items():
        channel = phy.channel.OFDMChannel(model, sender.resource_grid, normalize_channel=True)
        links = {name: Link(sender, rate, channel, x) for name, x in contestants.items()}
        models = {name: blocks.Recorded(link) for name, link in links.items()}
        panels[title] = jm.simulate_link(models, levels, BATCHES[-1], blocks=BLOCKS, key=1)
        times[title] = {name: np.mean(link.seconds) for name, link in links.items()}
        rivals = models["default"], models["Sionna K-best"]
        errors += [
            {"channel": title, "Eb/N0 (dB)": level}
            | blocks.errors(panels[title], level)
            | {"default − K-best": blocks.excess(*rivals, panels[title], level)}
            for level in levels
        ]
    show(f"Block errors of {BLOCKS}. {setting}", errors)

    def row(title, each):
        ratio = {"default / EP": f"{each['default'] / each['Sionna EP']:.2f}"}
        return {"channel": title} | {k: f"{1e3 * x:.0f}" for k, x in each.items()} | ratio

    show("Milliseconds per block in the whole receiver", [row(*item) for item in times.items()])
    blocks.draw(panels, "pusch.png")


if __name__ == "__main__":
    main()
