"""Confidence intervals for a bit error rate whose errors come in bursts."""

from scipy.special import betaincinv


def ber_interval(trials: int, bits: int, errors: int, squares: int) -> tuple[float, float]:
    """A 95% interval from independent vectors of `bits` bits each.

    `errors` sums each vector's bit errors, and `squares` their squares. The interval is
    Clopper–Pearson's on counts divided by the burst size: the observed variance over the binomial
    one. That estimate includes one imagined vector with every bit wrong, which keeps it safe
    when errors are few. With none, the upper end is the bound on the vector error rate.
    """
    if trials == 0:
        return 0.0, 1.0
    total = trials * bits
    observed, binomial = squares - errors**2 / trials, errors * (1 - errors / total)
    burst = max((observed + bits) / (binomial + 1), 1)
    wrong, right = errors / burst, (total - errors) / burst
    low = betaincinv(wrong, right + 1, 0.025) if errors else 0.0
    high = betaincinv(wrong + 1, right, 0.975) if errors < total else 1.0
    return float(low), float(high)
