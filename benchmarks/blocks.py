"""Coded links through `jm.simulate_link`: differences on the same draws, and figures."""

import numpy as np

from jaxmcmc import plotting


class Recorded:
    """A model that keeps, for each Eb/N0, how many blocks each entry of a batch lost at the end."""

    def __init__(self, model):
        self.model, self.lost = model, {}

    def __call__(self, batch_size, ebn0_db, key):
        bits, decided = map(np.asarray, self.model(batch_size, ebn0_db, key))
        last = decided.reshape(-1, *bits.shape)[-1]
        self.lost.setdefault(ebn0_db, []).extend((bits != last).any(-1).sum(1))
        return bits, decided


def errors(results, ebn0_db):
    """By model: its wrong blocks, after each pass."""
    found = {}
    for row in results.rows:
        if row["ebn0_db"] == ebn0_db:
            found.setdefault(row["detector"], []).append(str(row["block_errors"]))
    return {name: ", ".join(counts) for name, counts in found.items()}


def excess(ours, theirs, results, ebn0_db):
    """How many more blocks we lose on the same draws, and the standard error of that."""
    counted = next(row["trials"] for row in results.rows if row["ebn0_db"] == ebn0_db)
    each = np.subtract(ours.lost[ebn0_db], theirs.lost[ebn0_db])[-counted:]  # not the trial batches
    return f"{each.sum():+d} ± {each.std() * len(each) ** 0.5:.0f}"


def draw(panels, path):
    """`panels` maps a title to its `Results`."""
    (figure, axes), entries = plotting.new_figure(1, len(panels)), {}
    for ax, (title, results) in zip(np.ravel(axes), panels.items(), strict=True):
        results.plot(ax).set_title(title, fontsize="medium")
        ax.locator_params("x", nbins=5)
        legend = ax.get_legend()
        entries |= zip((x.get_text() for x in legend.texts), legend.legend_handles, strict=True)
        legend.remove()
    figure.legend(entries.values(), entries, loc="outside right upper", fontsize="small")
    figure.savefig(path, dpi=110)
