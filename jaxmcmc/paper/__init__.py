"""The paper's table and figures, each a short recipe over the public API."""

from collections.abc import Callable
from functools import partial

from . import error_rates, mixing
from .recipe import Drawing, Effort

__all__ = ["RECIPES", "Effort"]

RECIPES: dict[str, Callable[[Effort], Drawing]] = {
    "table1": error_rates.table,
    "alpha": error_rates.against_size,
    "iterations-10db": partial(error_rates.against_sweeps, n=10, snr_db=10, sweeps=100),
    "iterations-14db": partial(error_rates.against_sweeps, n=10, snr_db=14, sweeps=100),
    "snr-10x10": partial(error_rates.against_snr, n=10, snr_db=range(6, 16, 2), sweeps=100),
    "iterations-50x50": partial(error_rates.against_sweeps, n=50, snr_db=12, sweeps=500),
    "snr-50x50": partial(error_rates.against_snr, n=50, snr_db=range(8, 14), sweeps=500),
    "norm2": error_rates.squared_against_norm2,
    "minima-mean": partial(mixing.against_size, quantity="mean"),
    "minima-probability": partial(mixing.against_size, quantity="probability"),
    "minima-n10": partial(mixing.histogram, n=10),
    "minima-n12": partial(mixing.histogram, n=12),
    "gaps": mixing.gaps,
    "relaxation": mixing.relaxation_times,
    "meeting": mixing.meeting_times,
    "qam-gaps": mixing.qam_gaps,
}
