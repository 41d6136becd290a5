"""The detector's real loss, with an unbiased score-function gradient."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..chain.kernel import Kernel
from ..chain.temperature import log_alpha_knots
from ..detection import footprint
from ..detectors.chains import ChainDetector
from ..detectors.gibbs import Gibbs
from ..detectors.mcmc import MCMC
from ..engine import platform, random
from ..engine.autodiff import rematerialized, saved_for_backward
from ..engine.tiles import Tiling
from ..model.inputs import Inputs
from ..model.problem import Problem
from ..support.arrays import as_key, as_positive, as_real
from ..support.checks import whole_number
from . import scores
from .objective import as_temperature, evaluate, inputs_for_loss

_UNUSED = None, "sequential", "squared", "gibbs"


def sampled_loss(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    sweeps: int | None = None,
    key: Any,
    loss: str = "cost",
    sent: Any = None,
    constellation: Any = "bpsk",
    replicas: int = 8,
    scan: str = "sequential",
    energy: str = "squared",
    init: Any = "random",
    chains: int = 1,
    rule: str = "gibbs",
    kernel: Kernel | None = None,
    steps: int | None = None,
) -> Float[Array, "*batch"]:
    """The loss of `Gibbs` or `MCMC`, with an unbiased gradient in α and in the kernel's arrays.

    The gradient is E[(loss − baseline)·∂ ln P(path)], with the other replicas' mean loss as the
    baseline. For `Gibbs` it needs no memory per sweep. No gradient reaches y or h.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, an array `[...]` with one for each problem, a
            `Temperature`, or None for the formula.
        sweeps: The length of a Gibbs chain.
        key: A JAX key or an integer seed.
        loss: "cost" for the least ‖y − hx‖² seen, or the decision's "bit_errors" or
            "vector_errors".
        sent: The transmitted symbols `[..., tx]`, to count errors against. The chain never sees
            them.
        constellation: As for `jm.detect`.
        replicas: The independent runs for each problem, at least 2.
        scan: "sequential", or "random" for the paper's Algorithm 1.
        energy: "squared", or "norm2" for the norm-2 sampler.
        init: The first state, as for `jm.Gibbs`.
        chains: The chains of each run, of which the best decides.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of `sweeps`, `scan`, `energy` and `rule`.
        steps: The proposals of each of the kernel's chains.

    Returns:
        Each problem's mean loss over its replicas, `[...]`.

    Examples:
        >>> import jax
        >>> import jaxmcmc as jm
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> loss = lambda alpha: jm.tuning.sampled_loss(y, h, 0.1, alpha, sweeps=2, key=0)
        >>> jax.grad(loss)(jm.tuning.Schedule([5, 3])).log_alpha.shape
        (2,)
    """
    each = None if alpha is None or isinstance(alpha, eqx.Module) else as_real("alpha", alpha)
    if each is not None and each.ndim:
        alpha, each = None, as_positive("alpha", each, each.shape)
    else:
        alpha, each = as_temperature(alpha), None
    detector: ChainDetector
    if kernel is None and steps is None and sweeps is not None:
        detector = Gibbs(alpha, sweeps, chains, scan, energy, init, rule=rule)
    elif kernel is not None and steps is not None and (sweeps, scan, energy, rule) == _UNUSED:
        detector = MCMC(kernel, alpha, steps, chains, init)
    else:
        raise ValueError(
            "give sweeps for Gibbs, or else kernel and steps, which take no scan, energy or rule"
        )
    detector, start = detector.split_start()
    inputs = inputs_for_loss(y, h, noise_var, constellation, loss, sent, init=start, alpha=each)
    return loss_of_detector(detector, inputs, as_key(key), loss.lower(), replicas)


def loss_of_detector(
    detector: ChainDetector, inputs: Inputs, key: Array, loss: str, replicas: int
) -> Float[Array, "*batch"]:
    replicas = whole_number("replicas", replicas, 2, 2**16)
    whole_number("chains × replicas", detector.chains * replicas, 2, 2**16)
    arrays = {n: x if n == "alpha" else lax.stop_gradient(x) for n, x in inputs.arrays.items()}
    inputs = Inputs(arrays, lax.stop_gradient(inputs.constellation), inputs.batch_shape)
    return evaluate(_surrogate, inputs, detector, key, loss, replicas)


def _surrogate(
    problem: Problem, inputs: Inputs, detector: Gibbs | MCMC, key: Array, loss: str, replicas: int
) -> Float[Array, " batch"]:
    alpha = inputs.arrays.get("alpha", detector.alpha)
    estimate: Any = scores.of_sweeps if isinstance(detector, Gibbs) else scores.of_proposals

    def run() -> Array:
        knots = log_alpha_knots(alpha, problem, detector.length, detector.energy)
        needs = footprint(_as_costly(detector, replicas), inputs, False)
        tiling = Tiling.whole(inputs.batch_shape, (0,)).within(needs, platform.current())

        @rematerialized
        def tile(index: Array) -> Array:
            (at,) = coordinates = tiling.coordinates(index)
            part, own = jax.tree.map(
                lambda x: x[..., at] if x.shape[-1] > 1 else x[..., None], (problem, knots)
            )

            def loss_of(indices: Int[Array, "sites replicas *lanes"]) -> Array:
                given = inputs.without("alpha").at(coordinates, tiling.lanes)
                return saved_for_backward(_loss(given, jnp.moveaxis(indices, 0, -1), loss))

            return estimate(detector, part, random.problem_seeds(key, at), own, replicas, loss_of)

        return tiling.map(tile)

    return platform.for_each(run)


def _as_costly(detector: Gibbs | MCMC, replicas: int) -> ChainDetector:
    """A detector that needs the memory of all replicas. A kernel's keep their whole paths."""
    chains = detector.chains * replicas
    if isinstance(detector, MCMC):
        return MCMC(detector.kernel, steps=detector.steps, chains=chains, samples=True)
    return Gibbs(sweeps=detector.sweeps, chains=chains)


def _loss(
    inputs: Inputs, indices: Int[Array, "chains *lanes sites"], loss: str
) -> Float[Array, "chains *lanes"]:
    points, dtype = inputs.constellation, inputs.arrays["noise_var"].dtype
    if loss == "cost":
        return inputs.cost(points.symbols(indices, dtype))
    sent = points.bits(points.indices(inputs.arrays["sent"]))
    errors = jnp.sum(points.bits(indices) != sent[None], (-2, -1))
    return (errors if loss == "bit_errors" else errors > 0).astype(dtype)
