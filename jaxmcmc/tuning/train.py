"""`tune` and `tune_alpha`: fit a detector's arrays, and judge the result on fresh draws."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..chain.temperature import Constant, Policy, Schedule, Temperature
from ..detectors.chains import ChainDetector
from ..detectors.gibbs import Gibbs
from ..simulation.experiment import Experiment
from ..simulation.grid import decibels
from ..support.arrays import as_alpha
from ..support.checks import one_of, whole_number
from ..support.names import TEMPERATURES
from .descent import Training
from .objective import as_temperature
from .report import Tuned

_KNOTS = 16


def tune(
    detector: ChainDetector,
    snr_db: Any = 14,
    *,
    tx: int | None = None,
    rx: int | None = None,
    constellation: Any = "bpsk",
    channel: Any = None,
    key: Any = 0,
    steps: int | None = None,
    batch: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    trials: int | None = None,
    progress: bool = True,
) -> Tuned:
    """Fit all floating-point arrays of a detector's kernel and temperature, for few bit errors.

    Args:
        detector: An `MCMC` or a `Gibbs`, to start from. An α that is a plain number stays as it is,
            so give a `Constant` to fit it.
        snr_db: The SNR in dB, or several to train on in turn.
        tx: The streams of the default channel, as for `simulate`.
        rx: Its receive antennas, by default as many as `tx`.
        constellation: As for `jm.detect`.
        channel: An ensemble from `jm.channels`, or your own channels `[..., rx, tx]`. The last
            quarter of those is kept for the comparison.
        key: A JAX key or an integer seed.
        steps: The number of gradient steps. The default follows from how many numbers are fitted.
        batch: The problems in each step. The default follows from the size.
        optimizer: An Optax optimizer for the logarithm of the error rate. By default it is Adam
            with a cosine decay.
        trials: The fresh vectors for each SNR in the final comparison.
        progress: Whether to show progress bars.

    Returns:
        A `Tuned`. Its `detector` is the fitted one, and its `helped` says whether that beats the
        start.

    Examples:
        >>> import jaxmcmc as jm
        >>> start = jm.MCMC(jm.kernels.Klein(8), steps=5)
        >>> tuned = tune(start, 10, tx=4, steps=20, batch=256, trials=5000, progress=False)
        >>> tuned.helped, float(tuned.detector.kernel.spread) < 4
        (True, True)
    """
    if not isinstance(detector, ChainDetector):
        raise ValueError(f"detector must be a jm.MCMC or a jm.Gibbs; got {detector!r:.60}")
    if detector.variants is not None:
        raise ValueError("detector must have one alpha; got a vector of them")
    experiment = Experiment.checked(detector, channel, rx, tx, constellation, key)
    snrs = decibels("snr_db", snr_db)
    training = Training.of(detector, experiment, snrs, steps, batch, trials, optimizer, progress)
    train_key, comparison_key = jax.random.split(experiment.key)
    fitted, curve = training.descend(train_key)
    both = {"tuned": fitted, "start": detector}
    temperature = as_temperature(fitted.alpha)
    return Tuned(
        temperature, curve, training.judge(both, training.trials, comparison_key), None, fitted
    )


def tune_alpha(
    n: int | None = None,
    snr_db: Any = 14,
    sweeps: int = 10,
    key: Any = 0,
    *,
    learn: str = "constant",
    start: Any = None,
    rx: int | None = None,
    constellation: Any = "bpsk",
    channel: Any = None,
    scan: str = "sequential",
    energy: str = "squared",
    init: str = "random",
    steps: int | None = None,
    batch: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    trials: int | None = None,
    progress: bool = True,
    chains: int = 1,
    rule: str = "gibbs",
) -> Tuned:
    """Learn the α with the fewest bit errors for `Gibbs`, and judge it against the formula.

    Args:
        n: The streams of the default channel, as `tx` is for `simulate`.
        snr_db: The SNR in dB, or several to train on in turn.
        sweeps: The length of the chain to tune for.
        key: A JAX key or an integer seed.
        learn: "constant" for one α, "schedule" for α by sweep, or "policy" for a schedule that
            depends on the problem.
        start: The α to start from, by default the formula's. A `Temperature`, which may be
            your own, is trained further.
        rx: The receive antennas of the default channel, by default as many as `n`.
        constellation: As for `jm.detect`.
        channel: An ensemble from `jm.channels`, or your own channels `[..., rx, tx]`. The last
            quarter of those is kept for the comparison.
        scan: "sequential", or "random" for the paper's Algorithm 1.
        energy: "squared", or "norm2" for the norm-2 sampler.
        init: The first state: "random", "zf" or "lmmse".
        steps: The number of gradient steps. The default follows from `learn`.
        batch: The problems in each step. The default follows from the size.
        optimizer: An Optax optimizer for the logarithm of the error rate. By default it is Adam
            with a cosine decay.
        trials: The fresh vectors for each SNR in the final comparison.
        progress: Whether to show progress bars.
        chains: The chains for each problem, of which the best decides.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.

    Returns:
        A `Tuned`. Its `alpha` goes to `jm.Gibbs`, and its `helped` says whether that beats the
        formula.

    Examples:
        >>> tuned = tune_alpha(4, 14, sweeps=5, steps=3, batch=64, trials=1000, progress=False)
        >>> type(tuned.alpha), len(tuned.curve)
        (<class 'float'>, 3)
    """
    formula = Gibbs(None, whole_number("sweeps", sweeps), chains, scan, energy, init, rule=rule)
    experiment = Experiment.checked(formula, channel, rx, n, constellation, key)
    snrs = decibels("snr_db", snr_db)
    usual = float(np.array([experiment.formula_alphas(snr) for snr in snrs]).mean())
    first = formula.with_alpha(_first_guess(learn, start, usual, formula.sweeps))
    training = Training.of(first, experiment, snrs, steps, batch, trials, optimizer, progress)

    train_key, comparison_key, scan_key = jax.random.split(experiment.key, 3)
    fitted, curve = training.descend(train_key)
    grid = formula.with_alpha(np.unique(np.geomspace(usual / 2.5, usual * 2, 13).round(3)))
    return Tuned(
        fitted.alpha,
        curve,
        training.judge({"tuned": fitted, "formula": formula}, training.trials, comparison_key),
        training.judge({"fixed α": grid}, max(training.trials // 5, 1), scan_key),
        fitted,
    )


def _first_guess(learn: str, start: Any, usual: float, sweeps: int) -> Temperature:
    learn, knots = one_of("learn", learn, TEMPERATURES), min(sweeps, _KNOTS)
    if isinstance(start, eqx.Module) and (given := as_temperature(start)):
        return given
    alpha = usual if start is None else float(as_alpha(start, max_rank=0))
    if learn == "policy":
        return eqx.tree_at(
            lambda p: p.offset, Policy(knots), jnp.log(jnp.ones(knots) * alpha / usual)
        )
    return Constant(alpha) if learn == "constant" else Schedule([alpha] * knots)
