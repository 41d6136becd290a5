"""The default detector beside Sionna's: errors, mutual information and time per vector."""

import argparse
from pathlib import Path

import devices
import numpy as np
from common import show
from contestants import (
    draws,
    information,
    ours,
    ratio,
    sionna,
    symbol_errors,
    system_name,
    take_turns,
)
from matplotlib import ticker

import jaxmcmc as jm
from jaxmcmc import plotting

# channel, rx, tx, bits per symbol, SNR in dB, vectors
MAIN = [
    ("i.i.d.", 16, 16, 4, 20, 20_000),
    ("i.i.d.", 32, 32, 4, 19, 4000),
    ("i.i.d.", 16, 16, 6, 26, 6000),
    ("i.i.d.", 64, 64, 2, 10, 3000),
]
OTHERS = [
    ("i.i.d.", 4, 4, 4, 12, 4000),
    ("i.i.d.", 16, 16, 4, 14, 1000),
    ("i.i.d.", 16, 16, 4, 40, 1000),
    ("i.i.d.", 16, 16, 4, 60, 1000),
    ("correlated 0.7", 16, 16, 4, 24, 1000),
    ("condition 1e4", 16, 16, 4, 25, 1000),
    ("condition 1e4", 16, 16, 4, 45, 1000),
    ("condition 1e4", 16, 16, 4, 60, 1000),
    ("powers ±10 dB", 16, 16, 4, 24, 1000),
    ("i.i.d.", 12, 16, 4, 24, 1000),
    ("i.i.d.", 16, 16, 8, 32, 1000),
]
TURN = 1024
EFFORTS = {"effort 1/4": 0.25, "effort 4": 4}


def channels(kind, rx, tx, count):
    rng = np.random.default_rng(0)
    h = rng.normal(size=(count, rx, tx)) + 1j * rng.normal(size=(count, rx, tx))
    if kind.startswith("correlated"):
        return jm.channels.Kronecker(rx, tx, 0.7, 0.7)
    if kind.startswith("condition"):
        left, _, right = np.linalg.svd(h)
        return jm.channels.Measured(left * np.logspace(0, -4, tx) @ right)
    if kind.startswith("powers"):
        return jm.channels.Measured(h * 10 ** rng.uniform(-0.5, 0.5, (count, 1, tx)))
    return jm.channels.Gaussian(rx, tx, complex=True)


def measure(system, scale, is_main):
    kind, rx, tx, width, snr_db, count = system
    count = max(round(count * scale / 512) * 512, TURN)
    sent = draws(channels(kind, rx, tx, count), snr_db, count, f"{2**width}qam")
    peers = ["EP", "K-best"] if rx >= tx else ["EP"]  # its K-best refuses a wide channel
    runs = {f"Sionna {peer}": sionna(peer, sent, batches=(32, 128, 512)) for peer in peers}
    runs["default"] = ours(None, sent)
    if is_main:
        runs |= {label: ours(jm.BeamGibbs(effort), sent) for label, effort in EFFORTS.items()}
    answers, seconds = take_turns(runs, sent, TURN)
    wrong = {label: symbol_errors(bits, sent) for label, bits in answers.items()}
    best = min((wrong[f"Sionna {peer}"] for peer in peers), key=np.mean)
    row = {"system": f"{system_name(rx, tx, width, snr_db)}, {kind}", "vectors": len(sent.y)}
    row |= {label: f"{errors.mean():.2g}" for label, errors in wrong.items()}
    row["default / Sionna's best"] = "both 0" if not wrong["default"].any() else "∞"
    if best.any():
        row["default / Sionna's best"] = ratio(wrong["default"], best, 3)

    if not is_main:
        row["time / Sionna EP's"] = f"{seconds['default'] / seconds['Sionna EP']:.2f}"

    soft_row, is_small = {"system": row["system"]}, width * tx <= 16
    if is_main or is_small:
        soft = {"default": ours(None, sent, soft=True)}
        soft |= {f"Sionna {peer}": sionna(peer, sent, soft=True) for peer in [*peers, "LMMSE"]}
        soft |= {"exact": ours(jm.Exhaustive(), sent, soft=True)} if is_small else {}
        some = slice(count if is_small else TURN)
        soft_row |= {label: f"{information(run(some), sent):.4f}" for label, run in soft.items()}
    return row, soft_row, wrong, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", type=int, default=2, help="of a CPU")
    parser.add_argument("--scale", type=float, default=1, help="times the usual number of vectors")
    parser.add_argument("--plot", type=Path, default=Path("accuracy.png"))
    options = parser.parse_args()
    setting = devices.share_with_sionna(options.cores)
    rows, soft, wrong, seconds = zip(*(measure(s, options.scale, True) for s in MAIN), strict=True)
    show(f"Symbol error rate. {setting}", rows)
    times = [
        {"system": row["system"]}
        | {label: f"{1e6 * value:.0f}" for label, value in time.items()}
        | {"default / Sionna EP": f"{time['default'] / time['Sionna EP']:.2f}"}
        for row, time in zip(rows, seconds, strict=True)
    ]
    show("Microseconds per vector", times)
    figure, axes = plotting.new_figure(2, 2)
    for ax, row, errors, time in zip(axes.ravel(), rows, wrong, seconds, strict=True):
        for label, colour in zip(errors, plotting.COLOURS, strict=False):
            marker = "s" if label.startswith("Sionna") else "o"
            ax.loglog(1e3 * time[label], errors[label].mean(), marker, color=colour, label=label)
        ax.set_xlim(0.6e3 * min(time.values()), 6e3 * max(time.values()))  # room for the legend
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
        plotting.finish(ax, "milliseconds per vector", "symbol error rate", row["system"])
    plotting.save(figure, options.plot)

    others, more_soft, *_ = zip(*(measure(s, options.scale, False) for s in OTHERS), strict=True)
    show("Symbol error rate elsewhere", others)
    show("Information per bit", [row for row in soft + more_soft if len(row) > 1])


if __name__ == "__main__":
    main()
