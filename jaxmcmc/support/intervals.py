"""Confidence intervals for quantiles, and for counts that come in bursts as bit errors do."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import bdtr, betaincinv, gammaincinv


def ber_interval(trials: int, bits: int, errors: int, squares: int) -> tuple[float, float]:
    """A 95% interval from independent vectors of `bits` bits each.

    `errors` sums each vector's bit errors, and `squares` their squares. The interval is
    Clopper–Pearson's on counts divided by the burst size: the observed variance over the binomial
    one. A rare large burst may not have shown itself yet, so the upper end adds one unseen vector
    with half its bits wrong, after Fay and Feuer (1997). With no errors at all, it is the bound
    on the vector error rate.
    """
    if trials == 0:
        return 0.0, 1.0
    if errors == 0:
        return 0.0, float(betaincinv(1, trials, 0.975))
    right = trials * bits - errors
    observed, binomial = squares - errors**2 / trials, errors * right / (trials * bits)
    burst = min(max((observed + bits) / (binomial + 1), 1), errors)  # there was a whole one
    low = betaincinv(errors / burst, right / burst + 1, 0.025)
    unseen = max(bits / 2, 1)
    burst = max((observed + unseen**2) / (binomial + unseen), 1)
    high = betaincinv((errors + unseen) / burst, right / burst, 0.975) if right else 1.0
    return float(low), float(high)


def information_interval(
    trials: int, bits: int, loss: float, squares: float
) -> tuple[float, float]:
    """A 95% interval for 1 − loss per bit, from the sum of each vector's loss and of its square.

    A few vectors hold most of the loss, so the sum is taken for a gamma variable, after Fay and
    Feuer (1997). The pessimistic end imagines one more vector that is lost whole, or that is as
    bad as those that hold the loss if they are worse.
    """
    imagined = max(bits, squares / loss) if loss else bits
    variance = max(squares - loss**2 / trials, 0) + imagined**2

    def information(mean: float, level: float) -> float:
        return float(1 - _gamma_quantile(mean, variance, level) / (trials * bits))

    return information(loss + imagined, 0.975), information(loss, 0.025)


def mean_count_interval(
    counts: Float[np.ndarray, "*batch n"],
) -> tuple[Float[np.ndarray, "*batch"], Float[np.ndarray, "*batch"]]:
    """A 95% interval for the mean of whole numbers from 0, of which most may be 0.

    Their sum is taken for a gamma variable, after Fay and Feuer (1997). The upper end imagines one
    more count, as large as the largest or at least 1.
    """
    n, total, imagined = counts.shape[-1], counts.sum(-1), np.maximum(counts.max(-1), 1)
    variance = n * counts.var(-1) + imagined**2
    low = _gamma_quantile(total, variance, 0.025)
    return low / n, _gamma_quantile(total + imagined, variance, 0.975) / n


def _gamma_quantile(mean: Any, variance: Any, level: float) -> np.ndarray:
    """Of the gamma variable with these moments, which is zero if its mean nearly is."""
    is_zero = mean**2 / variance <= 1e-12
    mean = np.where(is_zero, 1, mean)
    return np.where(is_zero, 0, gammaincinv(mean**2 / variance, level) * variance / mean)


def quantile_interval(samples: Float[np.ndarray, "*batch n"], share: float) -> tuple[Any, Any, Any]:
    """A quantile of samples from 0 to ∞, and the ends of its 95% interval, by order statistics."""
    n, ends = samples.shape[-1], [(0, 0)] * (samples.ndim - 1) + [(1, 1)]
    ordered = np.pad(np.sort(samples), ends, constant_values=(0, np.inf))
    ordered[np.isnan(samples).any(-1)] = np.nan
    fewest, most = np.searchsorted(bdtr(np.arange(n + 1), n, share), [0.025, 0.975])
    value, low, high = (
        ordered[..., k][()] for k in (math.ceil(share * n - 1e-9), fewest, most + 1)
    )
    return value, low, high
