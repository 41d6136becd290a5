"""Iterative detection and decoding, beside Sionna's MMSE-PIC and beside exact LLRs."""

import blocks
import numpy as np
import torch
from common import machine, show
from sionna import phy

import jaxmcmc as jm

BITS, SYMBOLS, RATE, PASSES = 4, 192, 1 / 2, 3
BLOCKS, BATCH = 1024, 256  # each stream of a frame carries its own block
# rx, tx, symbols that share a channel: Eb/N0 in dB
SYSTEMS = {
    (16, 4, 1): (-8.5, -8, -7.5, -7),
    (8, 8, 1): (-2, -1.75, -1.5, -1.25, -1),
    (8, 8, SYMBOLS): (-2.5, -2, -1.5, -1, -0.5),
}

# An overloaded system, small enough to enumerate, that needs every pass
OVERLOADED, OVERLOADED_PASSES, OVERLOADED_SNR_DB = (2, 3, 1), 4, 16

encoder = phy.fec.ldpc.LDPC5GEncoder(int(BITS * SYMBOLS * RATE), BITS * SYMBOLS, BITS)
decoder = phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=12, hard_out=False, return_infobits=False)
decide = phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=12)
# Each with whether its prior is extrinsic. MMSE-PIC does better with the decoder's posterior.
DETECTORS = {
    "default": (jm.sionna.Detector("16qam"), True),
    "Sionna MMSE-PIC": (phy.mimo.MMSEPICDetector("bit", "app", 1, "qam", BITS), False),
}
EXACT = jm.sionna.Detector("16qam", jm.Exhaustive()), True


def transmit(rx, tx, coherence, ebn0_db):
    frames, no = BATCH // tx, phy.utils.ebnodb2no(ebn0_db, BITS, RATE)
    data = phy.mapping.BinarySource()([frames, tx, encoder.k])
    x = phy.mapping.Mapper("qam", BITS)(encoder(data)).mT
    h = phy.utils.complex_normal([frames, SYMBOLS // coherence, rx, tx])
    h = h.repeat_interleave(coherence, 1)
    y = phy.channel.AWGN()((h @ x[..., None])[..., 0], no)
    return data, (y, h, no * torch.eye(rx, dtype=y.dtype).expand(frames, SYMBOLS, rx, rx))


def receive(detector, takes_extrinsic, data, problem, passes):
    """Which blocks are wrong, after each pass."""
    prior = torch.zeros(*data.shape[:2], encoder.n)
    for _ in range(passes):
        llr = detector(*problem, prior.unflatten(2, (SYMBOLS, BITS)).transpose(1, 2))
        assert llr.isfinite().all()
        llr = llr.transpose(1, 2).flatten(2).clamp(-20, 20)  # as the decoder does
        prior = decoder(llr) - takes_extrinsic * llr
        yield (decide(llr) != data).any(-1).numpy()


@torch.inference_mode()
def measure(system, ebn0_db, detectors=DETECTORS, passes=PASSES):
    """By detector: `[passes, frames, streams]`."""
    batches = [transmit(*system, ebn0_db) for _ in range(BLOCKS // BATCH)]
    return {
        name: np.concatenate([list(receive(*detector, *batch, passes)) for batch in batches], 1)
        for name, detector in detectors.items()
    }


def as_row(failed):
    counts = {name: ", ".join(map(str, x.sum((1, 2)))) for name, x in failed.items()}
    return counts | {"difference at the end": blocks.excess(*(x[-1] for x in failed.values()))}


def beside_enumeration():
    ebn0_db = OVERLOADED_SNR_DB - 10 * np.log10(OVERLOADED[1] * BITS * RATE)
    detectors = {"default": DETECTORS["default"], "Exhaustive": EXACT}
    failed = measure(OVERLOADED, float(ebn0_db), detectors, OVERLOADED_PASSES)
    return {"blocks": failed["default"][0].size} | as_row(failed)


def main():
    phy.config.seed = 1
    panels, rows = {}, []
    for (rx, tx, coherence), levels in SYSTEMS.items():
        title = f"{rx}×{tx}, a channel per {'symbol' if coherence == 1 else 'block'}"
        for ebn0_db in levels:
            failed = measure((rx, tx, coherence), ebn0_db)
            panels.setdefault(title, {})[ebn0_db] = {
                f"{name}, pass {k}": x[k - 1] for k in (PASSES, 1) for name, x in failed.items()
            }
            rows.append({"system": title, "Eb/N0 (dB)": ebn0_db} | as_row(failed))
    show(f"Block errors of {BLOCKS}, after each pass. {machine()}", rows)
    blocks.draw(panels, "iterative.png")
    show(f"2×3 at an SNR of {OVERLOADED_SNR_DB} dB", [beside_enumeration()])


if __name__ == "__main__":
    main()
