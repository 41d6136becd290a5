"""Descending a detector's sampled bit error rate with Optax, on channels that are set aside."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from ..chain.kernel import Kernel
from ..chain.own_code import own_trace
from ..chain.temperature import Temperature
from ..channels import Channel, Measured, transmit
from ..detectors.chains import ChainDetector
from ..detectors.mcmc import MCMC
from ..engine.programs import for_own_code, program
from ..engine.retracing import trace_of
from ..engine.tiles import VECTOR
from ..model.inputs import check_inputs
from ..model.modulation import Modulation
from ..simulation.experiment import Experiment
from ..simulation.results import Results
from ..simulation.run import simulate
from ..support.checks import whole_number
from ..support.progress import progress_bar
from .sampled import loss_of_detector

_REPLICAS = 8
_UPDATES_PER_STEP = 2**22
_UPDATES_TO_JUDGE = 2**28
_HELD_OUT = 4  # one channel of a set in so many


@dataclasses.dataclass(frozen=True)
class Training:
    """The checked options of a run of tuning."""

    detector: ChainDetector
    experiment: Experiment
    snrs: list[float]
    steps: int
    batch: int
    trials: int
    optimizer: optax.GradientTransformation
    progress: bool

    @staticmethod
    def of(
        detector: ChainDetector,
        experiment: Experiment,
        snrs: list[float],
        steps: int | None,
        batch: int | None,
        trials: int | None,
        optimizer: optax.GradientTransformation | None,
        progress: bool,
    ) -> "Training":
        count = sum(x.size for x in jax.tree.leaves(learnable(detector)[0]))
        if not count:
            raise ValueError(
                "there is nothing to fit: the detector's kernel and temperature hold no array of "
                "floats. Give alpha as jm.tuning.Constant(alpha), and a kernel's numbers as "
                "JAX arrays"
            )
        is_few = count <= (8 if isinstance(detector, MCMC) else 1)
        updates = whole_number(detector.unit, detector.length) * detector.chains
        updates *= experiment.real_shape.sites
        if batch is None:
            batch = VECTOR * int(
                np.clip(_UPDATES_PER_STEP // (updates * _REPLICAS * VECTOR), 1, 32)
            )
        if trials is None:
            trials = int(np.clip(_UPDATES_TO_JUDGE // updates, 1000, 200_000))
        steps = whole_number("steps", (120 if is_few else 600) if steps is None else steps)
        if optimizer is None:
            rate = optax.cosine_decay_schedule(0.15 if is_few else 0.06, steps, 0.01)
            optimizer = optax.adam(rate, b1=0.7, b2=0.95)
        sizes = steps, whole_number("batch", batch, 1, 2**20), whole_number("trials", trials)
        return Training(detector, experiment, snrs, *sizes, optimizer, progress)

    @functools.cached_property
    def channels(self) -> tuple[Channel, Channel]:
        return split_channels(self.experiment.channel)

    def descend(self, key: Array) -> tuple[ChainDetector, np.ndarray]:
        """The fitted detector, and the bit error rate at each step."""
        detector, (channel, _), curve = self.detector, self.channels, []
        state = self.optimizer.init(arrays := learnable(detector)[0])
        example = self.experiment.example()
        traces = (
            own_trace(detector, example),
            trace_of(self.optimizer.update, arrays, state, arrays),
        )
        with (
            for_own_code(traces),
            progress_bar(self.steps, "tuning", " steps", self.progress) as bar,
        ):
            for step in range(self.steps):
                snr_db = np.array(self.snrs[step % len(self.snrs)])
                draws = channel, snr_db, self.batch, self.experiment.constellation
                detector, state, ber = train_step(
                    detector, state, self.optimizer, draws, jax.random.fold_in(key, step)
                )
                curve.append(float(ber))
                if np.isnan(curve[-1]):
                    raise ValueError(
                        f"the loss or its gradient is NaN at step {step + 1}. Test a kernel with "
                        "jm.kernels.check, and keep a positive number as its logarithm"
                    )
                if step == 0:
                    bar.unpause()  # that step compiled
                bar.set_postfix_str(f"BER {curve[-1]:.3g}", refresh=False)
                bar.update()
        return detector, np.array(curve)

    def judge(self, detectors: dict[str, ChainDetector], trials: int, key: Array) -> Results:
        points, (trained_on, channel) = self.experiment.constellation, self.channels
        options: dict[str, Any] = {"trials": trials, "key": key, "progress": self.progress}
        results = simulate(detectors, self.snrs, constellation=points, channel=channel, **options)
        if isinstance(channel, Measured) and isinstance(trained_on, Measured):
            results.notes.append(
                "The set has only one channel, so training saw it too."
                if channel is trained_on
                else f"These are the set's last {len(channel.h):,} channels. Training saw only the "
                f"other {len(trained_on.h):,}."
            )
        return results


def learnable(detector: ChainDetector) -> tuple[PyTree, PyTree]:
    """The floating-point arrays of its kernel and its temperature, and the rest of it."""

    def is_module(x: Any) -> bool:
        return isinstance(x, Kernel | Temperature)

    which = jax.tree.map(
        lambda x: is_module(x) and eqx.is_inexact_array, detector, is_leaf=is_module
    )
    return eqx.partition(detector, which)


def split_channels(channel: Channel) -> tuple[Channel, Channel]:
    """Those to train on, and those to judge on. An ensemble never repeats a channel.

    Neighbours in a set tend to be alike, so its end is held out, and not a random part. Both parts
    keep the whole set's scale.
    """
    if type(channel) is not Measured:
        return channel, channel
    h = np.asarray(channel.h)
    _, firsts, kinds = np.unique(h.reshape(len(h), -1), True, True, axis=0)
    if len(firsts) == 1:
        return channel, channel
    is_held = firsts[kinds.ravel()] >= np.sort(firsts)[-max(len(firsts) // _HELD_OUT, 1)]
    training, held = (eqx.tree_at(lambda c: c.h, channel, h[part]) for part in (~is_held, is_held))
    return training, held


@program
def train_step(
    detector: ChainDetector,
    state: Any,
    optimizer: optax.GradientTransformation,
    draws: tuple[Channel, Any, int, Modulation],
    key: Array,
) -> tuple[ChainDetector, Any, Array]:
    """The detector and the optimizer's state after it, and the bit error rate or NaN."""
    (draw_key, chain_key), points = jax.random.split(key), draws[-1]
    sent, (arrays, rest) = transmit(*draws, draw_key), learnable(detector)
    inputs = check_inputs(sent.y, sent.h, sent.noise_var, points, sent=sent.symbols)
    bits = len(sent.y) * int(points.widths(sent.h.shape[-1]).sum())

    def log_ber(arrays: PyTree) -> tuple[Array, Array]:
        own = eqx.combine(arrays, rest)
        errors = loss_of_detector(own, inputs, chain_key, "bit_errors", _REPLICAS).sum()
        # The logarithm keeps gradients of one size as errors grow rare. The constant keeps a
        # batch with few errors from counting for more than one with many.
        return jnp.log(errors + 30), errors / bits

    gradient, ber = jax.grad(log_ber, has_aux=True)(arrays)
    gradient = jax.tree.map(jnp.conj, gradient)  # the way downhill, for a complex array
    is_finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(gradient)]).all()
    update, state = optimizer.update(gradient, state, arrays)
    return eqx.apply_updates(detector, update), state, jnp.where(is_finite, ber, jnp.nan)
