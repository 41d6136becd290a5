"""Fitting the temperature of the default detector's chains. `benchmarks/repair_rule.py` runs it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import least_squares

from .. import channels
from ..chain.repair import RepairRule
from ..detectors.beam_gibbs import BeamGibbs
from ..detectors.detect import Detection, detect
from ..detectors.gibbs import Gibbs
from ..model.modulation import as_modulation

ALPHAS = np.geomspace(1.1, 2.4, 9)
_MOST_FAILURES = 64


class Response(NamedTuple):
    """How one system's failed searches respond to chains."""

    sites: int
    snr: float  # as in `Problem.snr`
    failures: int
    repaired: Float[np.ndarray, " alphas"]  # the share, at each of `ALPHAS`


def respond(streams: int, constellation: str, snr_db: float, count: int, key: Any) -> Response:
    """Let a narrow search fail on square Rayleigh channels, and run chains from its answers."""
    channel, points = channels.Gaussian(streams, streams, True), as_modulation(constellation)
    sent = channels.transmit(channel, snr_db, count, points, key)

    def run(detector: Any, some: Any) -> Detection:
        problem = sent.y[some], sent.h[some], sent.noise_var
        return detect(*problem, constellation=points, detector=detector, key=key)

    def is_far_off(found: Detection, some: Any) -> Bool[np.ndarray, "... problems"]:
        return np.any(np.asarray(found.bits) != np.asarray(sent.bits[some]), -1).mean(-1) > 0.15

    searched = run(BeamGibbs(1 / 8, sweeps=0, decision="vector"), slice(None))
    failed = np.flatnonzero(is_far_off(searched, slice(None)))[:_MOST_FAILURES]
    mended = run(Gibbs(ALPHAS, 128, chains=64, init=searched.symbols[failed]), failed)
    snr = 10 ** (snr_db / 10) * float(points.least_distance) ** 2 / 2
    return Response(2 * streams, snr, len(failed), 1 - is_far_off(mended, failed).mean(-1))


def fit(responses: Sequence[Response]) -> RepairRule:
    """A response is taken as a bell over ln α, with its own height and its peak at the rule."""
    sites, snr, failures, repaired = (np.array(column) for column in zip(*responses, strict=True))

    def misses(numbers: np.ndarray) -> np.ndarray:
        log_scale, decay, width, *heights = numbers
        peaks = (log_scale + np.log(snr) - decay * np.log(sites)) / 2
        bells = np.exp(-(((np.log(ALPHAS) - peaks[:, None]) / width) ** 2))
        return ((np.array(heights)[:, None] * bells - repaired) * failures[:, None] ** 0.5).ravel()

    first = [np.log(ALPHAS.mean() ** 2 / snr.mean()), 0, 0.3, *repaired.max(1)]
    log_scale, decay, *_ = least_squares(misses, first).x
    return RepairRule(float(np.exp(log_scale)), float(decay))
