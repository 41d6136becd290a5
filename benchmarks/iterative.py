"""Iterative detection and decoding: block errors after each pass, beside Sionna's MMSE-PIC."""

import numpy as np
import torch
from common import machine, show
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mimo import MMSEPICDetector

import jaxmcmc as jm

# rx, tx, SNR in dB, symbols that share a channel
SYSTEMS = [(8, 8, 10, 1), (8, 8, 11, 192), (16, 4, 0.5, 1)]
BITS, SYMBOLS, BLOCKS, PASSES = 4, 192, 768, 3  # each stream carries its own blocks

encoder = LDPC5GEncoder(BITS * SYMBOLS // 2, BITS * SYMBOLS)
decoder = LDPC5GDecoder(encoder, num_iter=12, hard_out=False, return_infobits=False)
decide = LDPC5GDecoder(encoder, num_iter=12)


def by_vector(blocks, tx):
    return blocks.reshape(-1, tx, SYMBOLS, BITS).swapaxes(1, 2).reshape(-1, tx, BITS)


def by_block(vectors):
    return vectors.reshape(-1, SYMBOLS, *vectors.shape[1:]).swapaxes(1, 2).reshape(BLOCKS, -1)


def transmit(code, rx, tx, snr_db, coherence):
    rng = np.random.default_rng(0)

    def gaussian(*shape):
        return np.complex64(rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5)

    x = np.asarray(jm.modulate(by_vector(code, tx), "16qam"))
    h = np.repeat(gaussian(len(x) // coherence, rx, tx), coherence, 0)
    noise_var = tx / 10 ** (snr_db / 10)
    return np.einsum("brt,bt->br", h, x) + noise_var**0.5 * gaussian(len(x), rx), h, noise_var


def ours(y, h, noise_var, posterior, extrinsic):
    found = jm.detect(y, h, noise_var, constellation="16qam", soft=True, prior=extrinsic)
    return torch.tensor(np.asarray(found.llr)) - extrinsic


def mmse_pic(y, h, noise_var, posterior, extrinsic):
    """It does better with the decoder's posterior LLRs."""
    covariance = noise_var * torch.eye(y.shape[1], dtype=torch.complex64).expand(len(y), -1, -1)
    detector = MMSEPICDetector("bit", "app", 1, "qam", BITS)
    return detector(torch.tensor(y), torch.tensor(h), covariance, posterior)


def block_errors(detect, rx, tx, snr_db, coherence):
    data = torch.tensor(np.random.default_rng(1).integers(2, size=(BLOCKS, encoder.k))).float()
    code = encoder(data)
    problem = transmit(code, rx, tx, snr_db, coherence)
    posterior = heard = torch.zeros_like(code)
    for _ in range(PASSES):
        priors = by_vector(posterior, tx), by_vector(posterior - heard, tx)
        heard = by_block(detect(*problem, *priors)).clamp(-20, 20)  # as the decoder does
        posterior = decoder(heard)
        yield int((decide(heard) != data).any(1).sum())


def row(system, detectors):
    rx, tx, snr_db, coherence = system
    name = f"{rx}×{tx}, {snr_db} dB, a channel per {'symbol' if coherence == 1 else 'block'}"
    counts = {k: ", ".join(map(str, block_errors(d, *system))) for k, d in detectors.items()}
    return {"system": name} | counts


if __name__ == "__main__":
    rows = [row(system, {"default": ours, "Sionna MMSE-PIC": mmse_pic}) for system in SYSTEMS]
    show(f"{__doc__} 16-QAM, rate 1/2, {BLOCKS} blocks. {machine()}", rows)
