"""How long does a fresh process take, from its imports to 1,000 answers for 16-QAM?"""

import tempfile

import numpy as np

from .harness import Table
from .timing import in_a_process

START = """
import time
began = time.perf_counter()
import json, sys
import numpy as np
rx, tx, snr_db, kind = json.loads(sys.argv[1])
rng, noise_var = np.random.default_rng(0), tx / 10 ** (snr_db / 10)
h, noise = (rng.standard_normal((1000, rx, 2 * n), "f4").view("c8") / 2**0.5 for n in (tx, 1))
x = rng.choice(np.float32([-3, -1, 1, 3]), (1000, tx, 2)).view("c8") / 10**0.5
y = (h @ x + noise_var**0.5 * noise)[..., 0]
"""
OURS = """
import jaxmcmc as jm
if "cache" in kind:
    jm.enable_compilation_cache()
jm.detect(y, h, noise_var, constellation="16qam", soft="soft" in kind).bits.block_until_ready()
"""
SIONNA = """
import torch
from sionna.phy import config, mimo
with torch.inference_mode():
    inputs = y, h, np.tile(noise_var * np.eye(rx, dtype="c8"), (1000, 1, 1))
    mimo.EPDetector("bit", 4)(*(torch.tensor(x, device=config.device) for x in inputs)).cpu()
"""
KINDS = "Sionna's EP", "hard", "soft", "soft, from the cache"


def first_call(shape, kinds=KINDS, rounds=3):
    """The median of the rounds leaves out the one that fills the cache."""

    def seconds(kind):
        code = f"{START}{SIONNA if kind == KINDS[0] else OURS}print(time.perf_counter() - began)"
        return in_a_process(code, *shape, kind, XDG_CACHE_HOME=cache)

    with tempfile.TemporaryDirectory() as cache:
        medians = np.median([list(map(seconds, kinds)) for _ in range(rounds)], 0)
    return {"shape": shape, "seconds": dict(zip(kinds, medians, strict=True))}


def show(rows):
    return [
        {"system": "{}×{}, {} dB".format(*row["shape"])}
        | {kind: f"{seconds:.1f}" for kind, seconds in row["seconds"].items()}
        for row in rows
    ]


SHAPES = (4, 4, 16), (16, 16, 20), (64, 16, 6)  # rx, tx, SNR in dB
TABLES = {"seconds": Table(first_call, lambda: zip(SHAPES), ((2, 2, 30), KINDS[:2], 1), show)}
