"""Iterative detection and decoding, beside Sionna's MMSE-PIC and beside exact LLRs."""

import blocks
import devices
import numpy as np
from common import show
from contestants import white_noise
from sionna import phy

import jaxmcmc as jm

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


class WithMMSEPIC(jm.sionna.LDPCLink):
    """Sionna's detector in place of ours. It does better with the decoder's posterior LLRs."""

    def _extrinsic(self, y, h, noise_var, prior, key):
        pic = phy.mimo.MMSEPICDetector("bit", "app", 1, "qam", 4)
        noise = white_noise(jm.channels.Transmission(y, h, noise_var, None, None))
        prior = np.zeros((len(y), h.shape[-1], 4), np.float32) if prior is None else prior
        y, h, prior = map(devices.tensor, (y, h, prior))
        return pic(y, h, noise, prior).cpu().numpy()

    def _feedback(self, llr):
        return super()._feedback(llr) + llr


def measure(system, levels, passes, name):
    """The default detector beside a peer: the results, and a row for each Eb/N0."""
    rx, tx, coherence = system
    options = {"rx": rx, "tx": tx, "constellation": "16qam", "coherence": coherence}
    options |= {"passes": passes, "decoder_iterations": ITERATIONS}
    kind, peer = (
        (jm.sionna.LDPCLink, "exhaustive") if name == "Exhaustive" else (WithMMSEPIC, "lmmse")
    )
    ours = blocks.Recorded(jm.sionna.LDPCLink(jm.BeamGibbs(), K, N, **options))
    theirs = blocks.Recorded(kind(peer, K, N, **options))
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
        panels[title], own = measure((rx, tx, coherence), levels, PASSES, "Sionna MMSE-PIC")
        rows += [{"system": title} | row for row in own]
    show(f"Block errors after each pass. {setting}", rows)
    blocks.draw(panels, "iterative.png")
    ebn0_db = OVERLOADED_SNR_DB - 10 * np.log10(OVERLOADED[1] * 4 * K / N)
    _, rows = measure(OVERLOADED, ebn0_db, OVERLOADED_PASSES, "Exhaustive")
    show(f"2×3 at an SNR of {OVERLOADED_SNR_DB} dB", rows)


if __name__ == "__main__":
    main()
