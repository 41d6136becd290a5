"""A chain's measurements against its steps, on axes that other chains may share."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..support.labels import Identity

DISTANCE = "total variation distance"
_POINTS = 60


def steps_up_to(last: float) -> Int[np.ndarray, " time"]:
    """Evenly spread on a logarithmic axis."""
    return np.unique(np.geomspace(1, max(last, 2), _POINTS).round().astype(int))


def by_problem(
    alpha: Float[np.ndarray, "..."], *arrays: Float[np.ndarray, "... _"]
) -> list[Float[np.ndarray, "alphas problems _"]]:
    """Each with a flat batch, less the bad problems. Those have a NaN in the first, at any α."""
    flat = [x.reshape(np.size(alpha), -1, x.shape[-1]) for x in arrays]
    if (is_bad := np.isnan(flat[0]).any((0, 2))).all():
        raise ValueError("there is nothing to plot, since no problem has valid values")
    return [x[:, ~is_bad] for x in flat]


def plot_chain(
    ax: Any,
    label: Any,
    alpha: Float[np.ndarray, "..."],
    steps: Int[np.ndarray, " time"],
    bands: Float[np.ndarray, "3 alphas problems time"],
    unit: str,
    y_label: str,
    method: str = "",
    is_log: bool = False,
) -> Any:
    """A curve for each α, of the mean over the problems. `bands` are the values and their ends."""
    from .. import plotting  # Matplotlib is slow to import

    ax, problems, curves = ax or plotting.notebook_axes(), bands.shape[2], []
    for value, (y, low, high) in zip(np.ravel(alpha), bands.mean(2).swapaxes(0, 1), strict=True):
        identity = Identity(str(label), {"alpha": f"α = {value:g}"}, {})
        shown = (steps > 0) & ((y > 0) | (not is_log))
        curves.append(plotting.Curve(identity, steps[shown], y[shown], low[shown], high[shown]))
    title = {"method": method} if method else {}
    title |= {"problems": f"mean of {problems:,} problems"} if problems > 1 else {}
    if is_log:
        ax.set_yscale("log")
    shared = plotting.add_curves(ax, curves, plotting.Caption(title))
    ax.autoscale_view()
    plotting.work_axis(ax)
    units = dict.fromkeys(filter(None, [*ax.get_xlabel().split(" or "), unit]))
    return plotting.finish(ax, " or ".join(units), y_label, shared)
