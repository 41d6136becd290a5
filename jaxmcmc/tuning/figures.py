"""The panels of `Tuned.plot`."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .. import plotting
from ..support.tables import Rows

_MOST_MOVES = 12


def plot_learning(ax: Axes, curve: Float[np.ndarray, " steps"], tuned: Rows, rival: Rows) -> None:
    """With a row of `tuned` and of its `rival` for each SNR, from fresh draws."""
    steps = np.arange(1, len(curve) + 1)
    for turn, row in enumerate(tuned):  # the steps take the SNRs in turn
        own, colour = slice(turn, None, len(tuned)), plotting.nth_style(turn)["color"]
        ax.plot(steps[own], curve[own], color=colour, label=f"batches at {row['snr_db']:g} dB")
    for rows, place, style in (rival, 1.06, "ko"), (tuned, 1.12, "kD"):
        at = np.full(len(rows), place * len(curve))
        ber, low, high = np.array(
            [[row[k] for k in ("ber", "ber_low", "ber_high")] for row in rows]
        ).T
        ax.plot(
            at,
            ber,
            style,
            fillstyle="full" if rows is tuned else "none",
            label=f"{rows[0]['detector']}, on fresh draws",
        )
        ax.vlines(at, low, high, "k", linewidth=0.7)
    if curve.any():
        ax.set_yscale("log", nonpositive="mask")
    ax.locator_params("x", integer=True, nbins=6)
    plotting.finish(ax, "training step", "bit error rate", "Learning curve")


def plot_moves(ax: Axes, arrays: Sequence[tuple[str, np.ndarray, np.ndarray]]) -> None:
    """A line from each number's start to its end. Among many, an array stands as its RMS."""
    moves = []
    is_few = sum(new.size for *_, new in arrays) <= _MOST_MOVES
    for name, old, new in arrays:
        name = name.removeprefix("kernel.")
        if new.size == 1 and np.isrealobj(new):
            moves.append((name, old[0], new[0]))
        elif is_few and np.isrealobj(new):
            moves += [(f"{name}[{k}]", old[k], new[k]) for k in range(new.size)]
        else:
            before, after = np.linalg.norm([old, new], axis=1) / np.sqrt(new.size)
            moves.append((f"RMS of {name}", before, after))
    names, was, now = ([move[k] for move in moves[:_MOST_MOVES]] for k in range(3))
    places, colour = np.arange(len(names)), plotting.COLOURS[0]
    ax.hlines(places, was, now, colour)
    ax.plot(was, places, "o", color=colour, markerfacecolor="white", label="start")
    ax.plot(now, places, "D", color=colour, label="fitted")
    ticks = [f"{name} = {value:.3g}" for name, value in zip(names, now, strict=True)]
    ax.set_yticks(places, ticks, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.locator_params("x", nbins=4)
    rest = f", the first {len(names)} of {len(moves)}" if len(moves) > len(names) else ""
    plotting.finish(ax, "value", "", f"Fitted values{rest}")
