"""Block error rates of Sionna's 5G LDPC decoder, fed our LLRs and those of Sionna's EP."""

import numpy as np
import torch
from common import machine, show
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mimo import EPDetector

import jaxmcmc as jm

STREAMS, BITS, VECTORS, BLOCKS = 8, 4, 16, 400  # a block spans 16 channels; the rate is 3/4
LENGTH = STREAMS * BITS * VECTORS

rng = np.random.default_rng(0)
encoder = LDPC5GEncoder(LENGTH * 3 // 4, LENGTH)
decoder = LDPC5GDecoder(encoder)


def rayleigh(*shape):
    return ((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5).astype(np.complex64)


def block_error_rates(snr_db):
    data = torch.tensor(rng.integers(2, size=(BLOCKS, encoder.k)), dtype=torch.float32)
    x = np.asarray(jm.modulate(encoder(data).reshape(-1, STREAMS, BITS), "16qam"))
    h, noise_var = rayleigh(len(x), STREAMS, STREAMS), STREAMS / 10 ** (snr_db / 10)
    y = np.einsum("brt,bt->br", h, x) + noise_var**0.5 * rayleigh(*x.shape)

    covariance = noise_var * torch.eye(STREAMS, dtype=torch.complex64).expand(len(x), -1, -1)
    ours = jm.detect(y, h, noise_var, constellation="16qam", soft=True).llr
    llrs = {
        "jaxmcmc": torch.tensor(np.asarray(ours)),
        "Sionna EP": EPDetector("bit", BITS)(torch.tensor(y), torch.tensor(h), covariance),
    }
    failed = {name: (decoder(llr.reshape(BLOCKS, -1)) != data).any(1) for name, llr in llrs.items()}
    return {"SNR (dB)": snr_db} | {name: f"{f.float().mean():.4f}" for name, f in failed.items()}


if __name__ == "__main__":
    title = f"{__doc__} 8×8 16-QAM, {BLOCKS} blocks of {LENGTH} bits. {machine()}"
    show(title, [block_error_rates(snr_db) for snr_db in (14, 15, 16, 17, 18)])
