"""`tune_alpha`: descend the sampled bit error rate with Optax."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..chain.temperature import Constant, Policy, Schedule, Temperature
from ..channels import Channel, transmit
from ..detectors.gibbs import Gibbs
from ..engine.programs import program
from ..engine.tiles import VECTOR
from ..model.modulation import Modulation
from ..simulation.experiment import Experiment
from ..simulation.grid import decibels
from ..simulation.run import simulate
from ..support.arrays import as_alpha
from ..support.checks import one_of, whole_number
from ..support.names import TEMPERATURES
from ..support.progress import progress_bar
from .report import Tuned
from .sampled import sampled_loss

_REPLICAS = 8
_KNOTS = 16
_UPDATES_PER_STEP = 2**22
_UPDATES_TO_JUDGE = 2**28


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
) -> Tuned:
    """Learn the α with the fewest bit errors for `Gibbs`, and judge it against the formula.

    Args:
        n: The streams of the default channel, as `tx` is for `simulate`.
        snr_db: The SNR in dB, or several to train on in turn.
        sweeps: The length of the chain to tune for.
        key: A JAX key or an integer seed.
        learn: "constant" for one α, "schedule" for α by sweep, or "policy" for a schedule that
            depends on the problem.
        start: The α to start from, by default the formula's. A learnable temperature is trained
            further.
        rx: The receive antennas of the default channel, by default as many as `n`.
        constellation: As for `jm.detect`.
        channel: An ensemble from `jm.channels`, or your own channels `[..., rx, tx]`.
        scan: "sequential", or "random" for the paper's Algorithm 1.
        energy: "squared", or "norm2" for the norm-2 sampler.
        init: The first state: "random", "zf" or "lmmse".
        steps: The number of gradient steps. The default follows from `learn`.
        batch: The problems in each step. The default follows from the size.
        optimizer: An Optax optimizer for the logarithm of the error rate. By default it is Adam
            with a cosine decay.
        trials: The fresh vectors for each SNR in the final comparison.
        progress: Whether to show progress bars.

    Returns:
        A `Tuned`. Its `alpha` goes to `jm.Gibbs`, and its `helped` says whether that beats the
        formula.

    Examples:
        >>> tuned = tune_alpha(4, 14, sweeps=5, steps=3, batch=64, trials=1000, progress=False)
        >>> type(tuned.alpha), len(tuned.curve)
        (<class 'float'>, 3)
    """
    formula = Gibbs(None, whole_number("sweeps", sweeps), 1, scan, energy, init)
    experiment = Experiment.checked(formula, channel, rx, n, constellation, key)
    snrs, points = decibels("snr_db", snr_db), experiment.constellation
    usual = float(np.array([experiment.formula_alphas(snr) for snr in snrs]).mean())
    temperature = _first_guess(learn, start, usual, formula.sweeps)

    updates = formula.sweeps * experiment.real_shape.sites
    if batch is None:
        batch = VECTOR * int(np.clip(_UPDATES_PER_STEP // (updates * _REPLICAS * VECTOR), 1, 32))
    steps = (120 if isinstance(temperature, Constant) else 600) if steps is None else steps
    trials = int(np.clip(_UPDATES_TO_JUDGE // updates, 1000, 200_000)) if trials is None else trials
    batch, steps = whole_number("batch", batch, 1, 2**20), whole_number("steps", steps)
    trials = whole_number("trials", trials)
    if optimizer is None:
        rate = 0.15 if isinstance(temperature, Constant) else 0.06
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps, 0.01), b1=0.7, b2=0.95)

    train_key, comparison_key, scan_key = jax.random.split(experiment.key, 3)
    state, curve = optimizer.init(temperature), []
    with progress_bar(steps, "tuning", " steps", progress) as bar:
        for step in range(steps):
            draws = experiment.channel, np.array(snrs[step % len(snrs)]), batch, points
            step_key = jax.random.fold_in(train_key, step)
            temperature, state, ber = train_step(
                temperature, state, optimizer, formula, draws, step_key
            )
            curve.append(float(ber))
            if step == 0:
                bar.unpause()  # that step compiled
            bar.set_postfix_str(f"BER {curve[-1]:.3g}", refresh=False)
            bar.update()

    def run(detectors: dict[str, Any], trials: int, key: Array) -> Any:
        options = {"constellation": points, "channel": experiment.channel, "progress": progress}
        gibbs = {name: Gibbs(a, sweeps, 1, scan, energy, init) for name, a in detectors.items()}
        return simulate(gibbs, snrs, trials=trials, key=key, **options)  # type: ignore[arg-type]

    grid = np.geomspace(usual / 2.5, usual * 2, 13).round(3)
    return Tuned(
        temperature,
        np.array(curve),
        run({"tuned": temperature, "formula": None}, trials, comparison_key),
        run({"fixed α": np.unique(grid)}, max(trials // 5, 1), scan_key),
    )


@program
def train_step(
    temperature: Temperature,
    state: Any,
    optimizer: optax.GradientTransformation,
    gibbs: Gibbs,
    draws: tuple[Channel, Any, int, Modulation],
    key: Array,
) -> tuple[Temperature, Any, Array]:
    draw_key, chain_key = jax.random.split(key)
    sent = transmit(*draws, draw_key)
    bits = len(sent.y) * int(draws[-1].widths(sent.h.shape[-1]).sum())

    def log_ber(temperature: Temperature) -> tuple[Array, Array]:
        errors = sampled_loss(
            sent.y,
            sent.h,
            sent.noise_var,
            temperature,
            sweeps=gibbs.sweeps,
            key=chain_key,
            loss="bit_errors",
            sent=sent.symbols,
            constellation=draws[-1],
            replicas=_REPLICAS,
            scan=gibbs.scan,
            energy=gibbs.energy,
            init=gibbs.init,
        ).sum()
        # The logarithm keeps gradients of one size as errors grow rare. The constant keeps a
        # batch with few errors from counting for more than one with many.
        return jnp.log(errors + 30), errors / bits

    gradient, ber = jax.grad(log_ber, has_aux=True)(temperature)
    update, state = optimizer.update(gradient, state, temperature)
    return eqx.apply_updates(temperature, update), state, ber


def _first_guess(learn: str, start: Any, usual: float, sweeps: int) -> Temperature:
    learn, knots = one_of("learn", learn, TEMPERATURES), min(sweeps, _KNOTS)
    if isinstance(start, Temperature):
        return start
    alpha = usual if start is None else float(as_alpha(start, max_rank=0))
    if learn == "policy":
        return eqx.tree_at(
            lambda p: p.offset, Policy(knots), jnp.log(jnp.ones(knots) * alpha / usual)
        )
    return Constant(alpha) if learn == "constant" else Schedule([alpha] * knots)
