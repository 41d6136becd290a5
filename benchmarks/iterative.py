"""Iterative detection and decoding, beside Sionna's MMSE-PIC and beside exact LLRs."""

import blocks
import devices
import numpy as np
from common import show
from contestants import white_noise
from sionna import phy

import jaxmcmc as jm
from jaxmcmc.simulation.experiment import Experiment
from jaxmcmc.sionna.ldpc import CodedLink

K, N, ITERATIONS, PASSES = 384, 768, 12, 3
BLOCKS, BATCH = 1024, 256  # each stream of a frame carries its own block
# rx, tx, symbols that share a channel: Eb/N0 in dB
SYSTEMS = {
    (16, 4, 1): (-8.5, -8, -7.5, -7),
    (8, 8, 1): (-2, -1.75, -1.5, -1.25, -1),
    (8, 8, N // 4): (-2.5, -2, -1.5, -1, -0.5),
}
# An overloaded system, small enough to enumerate, that needs every pass
OVERLOADED, OVERLOADED_PASSES, OVERLOADED_SNR_DB = (2, 3, 1), 4, 16


def mmse_pic(sent, prior, key):
    pic = phy.mimo.MMSEPICDetector("bit", "app", 1, "qam", 4)
    prior = np.zeros(sent.bits.shape, np.float32) if prior is None else prior
    y, h, prior = map(devices.tensor, (sent.y, sent.h, prior))
    return pic(y, h, white_noise(sent), prior).cpu()


def measure(system, levels, passes, name, peer):
    """The default detector beside a peer: the results, and a row for each Eb/N0."""
    rx, tx, coherence = system
    experiment = Experiment.checked("auto", None, rx, tx, "16qam", 0)
    link = CodedLink(experiment, K, N, passes, coherence, ITERATIONS)
    ours = blocks.Recorded(link.model(jm.BeamGibbs()))
    theirs = blocks.Recorded(link.model(peer, wants_posterior=peer is mmse_pic))
    models = {"default": ours, name: theirs}
    results = jm.simulate_link(models, levels, -(-BATCH // tx), blocks=BLOCKS, passes=passes, key=1)
    return results, [
        {"Eb/N0 (dB)": f"{level:.3g}", "blocks": results.rows[0]["blocks"]}
        | blocks.errors(results, level)
        | {"difference at the end": blocks.excess(ours, theirs, results, level)}
        for level in results.settings["snr_db"]
    ]


def main():
    setting, panels, rows = devices.share_with_sionna(2), {}, []
    for (rx, tx, coherence), levels in SYSTEMS.items():
        title = f"{rx}×{tx}, a channel per {'symbol' if coherence == 1 else 'block'}"
        panels[title], own = measure(
            (rx, tx, coherence), levels, PASSES, "Sionna MMSE-PIC", mmse_pic
        )
        rows += [{"system": title} | row for row in own]
    show(f"Block errors after each pass. {setting}", rows)
    blocks.draw(panels, "iterative.png")
    ebn0_db = OVERLOADED_SNR_DB - 10 * np.log10(OVERLOADED[1] * 4 * K / N)
    _, rows = measure(OVERLOADED, ebn0_db, OVERLOADED_PASSES, "Exhaustive", jm.Exhaustive())
    show(f"2×3 at an SNR of {OVERLOADED_SNR_DB} dB", rows)


if __name__ == "__main__":
    main()
