"""The README's figures on JAX's device: each headline case, and the worst one of its grid."""

import sys
import time

import accuracy
import devices
import gibbs_update
import heat_map
import iterative
import numpy as np
import points_beside_ml
from any_points import POINTS
from contestants import draws, information, ours, ratio, sionna, symbol_errors, take_turns
from threadpoolctl import threadpool_limits


def beside_ml():
    rng = np.random.default_rng(1)
    cell = heat_map.compare(heat_map.draw((12, 12, 2), "Kronecker 0.5", None, rng, 32768), 15)
    yield "12×12 QPSK, Kronecker 0.5, 15 dB", f"{cell['hard']:.2f} ± {cell['hard ±']:.2f} of errors"
    real = points_beside_ml.draw(POINTS["4 real"], 6, 8, "Kronecker 0.9", rng, 8192)
    errors = points_beside_ml.compare(real, 32.75)["hard"]
    yield "6×8, 4 real points, Kronecker 0.9, 32.75 dB", f"{errors} of errors"


def _beside_sionna(kind, rx, tx, width, snr_db, count, peers, soft):
    points = f"{2**width}qam"
    sent = draws(accuracy.channels(kind, rx, tx, count), snr_db, count, points)
    runs = {peer: sionna(peer, sent, soft, batches=(128, 512, 1024)) for peer in peers}
    answers, seconds = take_turns(runs | {"default": ours(None, sent, soft)}, sent, 1024)
    if soft:
        gain = information(answers["default"], sent) - information(answers["EP"], sent)
        quality = f"{gain:+.4f} bit"
    else:
        wrong = {label: symbol_errors(bits, sent) for label, bits in answers.items()}
        best = min(map(wrong.get, peers), key=np.mean)
        quality = f"{ratio(wrong['default'], best, 3)} of the best one's errors"
    speed = f"{1e6 * seconds['default']:.3g} µs, {seconds['default'] / seconds['EP']:.2f} of EP's"
    return f"{rx}×{tx} {points}, {kind}, {snr_db} dB", f"{quality}, in {speed}"


def hard_beside_sionna():
    yield _beside_sionna("i.i.d.", 16, 16, 4, 20, 16384, ["EP", "K-best"], False)
    yield _beside_sionna("condition 1e4", 16, 16, 4, 25, 2048, ["EP", "K-best"], False)


def soft_beside_sionnas_ep():
    yield _beside_sionna("i.i.d.", 8, 8, 4, 17, 16384, ["EP"], True)
    yield _beside_sionna("i.i.d.", 64, 16, 6, 12, 4096, ["EP"], True)
    yield _beside_sionna("correlated 0.7", 16, 16, 8, 34.25, 2048, ["EP"], True)


def in_a_decoders_loop():
    for rx, tx, ebn0_db in (8, 8, -1.5), (16, 4, -7.5):
        peer = "MMSE-PIC", iterative.mmse_pic
        _, (row,) = iterative.measure((rx, tx, 1), ebn0_db, iterative.PASSES, *peer)
        lost = f"{row['default']} of {row['blocks']} blocks; MMSE-PIC loses {row['MMSE-PIC']}"
        yield f"{rx}×{tx} 16qam, Eb/N0 {ebn0_db} dB", f"the passes lose {lost}"


def gibbs_beside_c():
    for n, snr_db, count in gibbs_update.SYSTEMS[0], gibbs_update.SYSTEMS[-1]:
        with threadpool_limits(1):
            row = gibbs_update.measure(n, snr_db, count, only_own_h=True)
        yield f"{n}×{n} bpsk, {snr_db} dB", f"{row['own h']} ns an update (over one core's C)"


if __name__ == "__main__":
    began = time.monotonic()
    print(devices.share_with_sionna(), "\n\n| headline | case | measured |\n|---|---|---|")
    parts = hard_beside_sionna, soft_beside_sionnas_ep, gibbs_beside_c, beside_ml
    for part in map(globals().get, sys.argv[1:]) if sys.argv[1:] else (*parts, in_a_decoders_loop):
        for case, measured in part():
            print(f"| {part.__name__.replace('_', ' ')} | {case} | {measured} |", flush=True)
    print(f"\nIt took {(time.monotonic() - began) / 60:.1f} minutes.")
