"""Confidence intervals for what is measured by bit, where errors come in bursts."""

from scipy.special import betaincinv, gammaincinv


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
        shape = mean**2 / variance
        total = gammaincinv(shape, level) * variance / mean if shape > 1e-12 else 0.0
        return float(1 - total / (trials * bits))

    return information(loss + imagined, 0.975), information(loss, 0.025)
