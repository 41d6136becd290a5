"""The gradient of the LLRs' mean cross-entropy in y, h and noise_var: its cost and direction."""

import functools

import jax
import numpy as np
from common import machine, pin, race, show, timed

import jaxmcmc as jm

COUNT = 2048
DEFAULT_SHAPES = [(3, 3, "16qam", 14), (4, 4, "16qam", 16), (16, 4, "16qam", 4)]
LARGE_SHAPES = [(8, 8, "16qam", 17), (64, 16, "64qam", 12)]
OTHERS = [jm.Exhaustive(), jm.KBest(), jm.Gibbs(), jm.EP(), jm.LMMSE()]


@functools.cache
def compiled(detector, shape):
    """The value, and the value with its gradient."""
    rx, tx, name, snr_db = shape
    sent = jm.channels.transmit(jm.channels.Gaussian(rx, tx, True), snr_db, COUNT, name)

    def loss(problem):
        llr = jm.detect(*problem, constellation=name, detector=detector, soft=True).llr
        return jax.nn.softplus((1 - 2 * sent.bits) * llr).mean()

    problem = sent.y, sent.h, np.full(COUNT, sent.noise_var)
    return [functools.partial(jax.jit(f), problem) for f in (loss, jax.value_and_grad(loss))]


def row(detector, shape):
    value, both = compiled(detector, shape)
    contestants = {"value": lambda: timed(value), "both": lambda: timed(both)}
    race(contestants, 1)
    seconds, cosines, lengths = race(contestants), "", ""
    if shape in DEFAULT_SHAPES and not isinstance(detector, jm.Exhaustive):
        exact = compiled(OTHERS[0], shape)[1]()[1]
        pairs = [
            (x, e, *map(np.linalg.norm, (x, e))) for x, e in zip(both()[1], exact, strict=True)
        ]
        cosines = ", ".join(f"{np.vdot(x, e).real / (a * b):.3f}" for x, e, a, b in pairs)
        lengths = ", ".join(f"{a / b:.2f}" for *_, a, b in pairs)
    return {
        "detector": "default" if detector is None else type(detector).__name__,
        "system": "{}×{} {}, {} dB".format(*shape).replace("qam", "-QAM"),
        "value, µs": f"{1e6 * seconds['value'] / COUNT:.1f}",
        "with gradient / value": f"{seconds['both'] / seconds['value']:.2f}",
        "cosine with the exact one": cosines,
        "length / exact": lengths,
    }


if __name__ == "__main__":
    pin(1)
    rows = [row(None, shape) for shape in DEFAULT_SHAPES + LARGE_SHAPES]
    show(f"{__doc__} {machine()}", rows + [row(other, DEFAULT_SHAPES[0]) for other in OTHERS])
