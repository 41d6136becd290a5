"""The Metropolis–Hastings chain of any kernel: its step, and the probability of each move.

The functions are for one chain. `Sampler` maps them over `[batch, chains]`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from ..engine import random
from ..engine.tracing import first_of, over_batch, reads
from ..support.checks import one_of
from ..support.names import ENERGIES, RULES, SCANS
from .kernel import Kernel, Target
from .model import Scheme

T = TypeVar("T")


_ALGORITHM_1 = Scheme("random")


class Move(NamedTuple):
    x: Int[Array, "*batch sites"]
    new: Int[Array, "*batch sites"]
    is_accepted: Bool[Array, "*batch"]


class Scored(NamedTuple):
    """A state, with what the test of a move needs to know of it."""

    x: Int[Array, "*batch sites"]
    log_posterior: Float[Array, "*batch"]  # `log_prob` at α = 1
    log_proposal: Float[Array, "*batch"] | None = None  # if it is the same from every state

    def unless(self, is_replaced: Bool[Array, ""], other: "Scored") -> "Scored":
        return jax.tree.map(lambda own, new: jnp.where(is_replaced, new, own), self, other)


class Walker(NamedTuple):
    current: Scored
    proposed: Scored
    best: Scored  # of the start and all proposals
    accepted: Int[Array, "*batch"]  # how many proposals were
    is_sound: Bool[Array, "*batch"]  # the kernel has given no NaN, nor a move that it cannot make


class Verdict(NamedTuple):
    proposed: Scored
    is_accepted: Bool[Array, ""]
    is_sound: Bool[Array, ""]


def begin(remembers: bool, kernel: Kernel, target: Target, prepared: Any, x: Array) -> Walker:
    log_q = log_proposal(kernel, target, prepared, x, x) if remembers else None
    point = Scored(x, log_posterior(target, x), log_q)
    return Walker(point, point, point, jnp.zeros((), jnp.int32), jnp.ones((), bool))


def step(
    kernel: Kernel, target: Target, prepared: Any, walker: Walker, words: UInt32[Array, " 3"]
) -> Walker:
    new = propose(kernel, key_from(words[:2]), target, prepared, walker.current.x)
    proposed, is_accepted, is_sound = judge(kernel, target, prepared, walker.current, new, words[2])
    return Walker(
        walker.current.unless(is_accepted, proposed),
        proposed,
        walker.best.unless(proposed.log_posterior > walker.best.log_posterior, proposed),
        walker.accepted + is_accepted,
        walker.is_sound & is_sound,
    )


def judge(
    kernel: Kernel, target: Target, prepared: Any, current: Scored, new: Array, word: Array
) -> Verdict:
    """Accept with the probability min(1, π(new)·q(x | new) / (π(x)·q(new | x)))."""
    log_q = functools.partial(log_proposal, kernel, target, prepared)
    log_q_forward, is_remembered = log_q(current.x, new), current.log_proposal is not None
    proposed = Scored(new, log_posterior(target, new), log_q_forward if is_remembered else None)
    log_q_back = log_q(new, current.x) if current.log_proposal is None else current.log_proposal
    gain = proposed.log_posterior - current.log_posterior
    log_ratio = _log_ratio(target, gain, log_q_forward, log_q_back)
    is_accepted = jnp.log(random.uniform(word, log_q_forward.dtype)) < log_ratio
    is_sound = ~jnp.isnan(proposed.log_posterior) & jnp.isfinite(log_q_forward)
    return Verdict(proposed, is_accepted, is_sound & (log_q_back < jnp.inf))


def _log_ratio(target: Target, gain: Array, log_q_forward: Array, log_q_back: Array) -> Array:
    """Hastings's ratio, for a move that gains this much in `log_posterior`."""
    return gain / target.alpha**2 + (log_q_back - log_q_forward)


def log_chance_of_proposal(kernel: Kernel, target: Target, prepared: Any, move: Move) -> Array:
    return log_proposal(kernel, target, prepared, move.x, move.new)


def log_chance_of_move(kernel: Kernel, target: Target, prepared: Any, move: Move) -> Array:
    """ln P(this proposal, and its verdict). Its gradient is the move's score."""
    (x, new, is_accepted), log_q = move, functools.partial(log_proposal, kernel, target, prepared)
    gain = log_posterior(target, new) - log_posterior(target, x)
    # A sure refusal has no derivative, and its −∞ would turn into NaN.
    is_possible = gain + jax.lax.stop_gradient(log_q(new, x)) > -jnp.inf
    log_q_forward = log_q(x, new)
    log_q_back = log_q(*jnp.where(is_possible, jnp.stack([new, x]), jnp.stack([x, new])))
    log_ratio = _log_ratio(target, jnp.where(is_possible, gain, 0), log_q_forward, log_q_back)
    log_accept = jnp.minimum(log_ratio, 0)
    log_refuse = jnp.log(-jnp.expm1(jnp.minimum(log_accept, -1e-7)))
    log_verdict = jnp.where(is_accepted, log_accept, log_refuse)
    return log_q_forward + jnp.where(is_possible, log_verdict, 0)


def key_from(words: UInt32[Array, " 2"]) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def propose(kernel: Kernel, key: Array, target: Target, prepared: Any, x: Array) -> Array:
    new = kernel.propose(key, target, prepared, x)
    expected = f"integer indices into target.levels, [sites] = [{len(x)}]"
    return _checked(new, kernel, "propose", x.shape, jnp.integer, expected).astype(jnp.int32)


def log_proposal(kernel: Kernel, target: Target, prepared: Any, x: Array, new: Array) -> Array:
    log_q = kernel.log_proposal(target, prepared, x, new)
    log_q = jnp.asarray(log_q, float) if isinstance(log_q, int | float) else log_q
    log_q = _checked(log_q, kernel, "log_proposal", (), jnp.floating, "a real scalar")
    return log_q.astype(target.alpha.dtype)


def log_posterior(target: Target, x: Int[Array, " sites"]) -> Float[Array, ""]:
    return dataclasses.replace(target, alpha=jnp.ones((), target.alpha.dtype)).log_prob(x)


def _checked(
    given: Any, kernel: Kernel, method: str, shape: tuple[int, ...], kind: Any, expected: str
) -> Array:
    is_array = eqx.is_array(given)
    if not (is_array and given.shape == shape and jnp.issubdtype(given.dtype, kind)):
        got = f"{given.dtype}{list(given.shape)}" if is_array else type(given).__name__
        raise ValueError(f"{type(kernel).__name__}.{method} must return {expected}; got {got}")
    return jnp.asarray(given)


class Sampler(eqx.Module):
    """A kernel, prepared for a batch of targets."""

    kernel: Kernel
    target: Target
    prepared: PyTree
    is_independent: bool = eqx.field(static=True)  # its proposals ignore the state
    prepares_for_alpha: bool = eqx.field(static=True)

    @staticmethod
    def of(kernel: Kernel, target: Target) -> "Sampler":
        prepared = over_batch(kernel.prepare, target)
        one, own = first_of((target, prepared))
        anywhere, key = jnp.zeros(one.h.shape[1], jnp.int32), jax.random.key(0)

        def from_state(x: Array) -> tuple[Array, Array]:
            return propose(kernel, key, one, own, x), log_proposal(kernel, one, own, x, anywhere)

        def at_alpha(alpha: Array) -> PyTree:
            return kernel.prepare(dataclasses.replace(one, alpha=alpha))

        traits = not reads(from_state, anywhere), reads(at_alpha, one.alpha)
        return Sampler(kernel, target, prepared, *traits)

    def at(self, alpha: Float[Array, " #batch"]) -> "Sampler":
        target, prepared = dataclasses.replace(self.target, alpha=alpha), self.prepared
        if self.prepares_for_alpha:
            prepared = over_batch(self.kernel.prepare, target)
        return dataclasses.replace(self, target=target, prepared=prepared)

    def begin(self, x: Int[Array, "batch chains sites"], keeps_alpha: bool) -> Walker:
        return self.each(functools.partial(begin, self.is_independent and keeps_alpha), x)

    def step(self, walkers: Walker, seeds: UInt32[Array, "2 batch chains"], index: Array) -> Walker:
        words = [random.words(seeds, stream, index, 1)[0] for stream in random.HASTINGS]
        return self.each(step, walkers, jnp.stack(words, -1))

    def each(self, function: Callable[..., T], *by_chain: PyTree) -> T:
        """`function(kernel, target, prepared, *one chain's arguments)` for all chains."""

        def of_problem(target: Target, prepared: Any, *by_chain: PyTree) -> T:
            return over_batch(functools.partial(function, self.kernel, target, prepared), *by_chain)

        return over_batch(of_problem, self.target, self.prepared, *by_chain)


def checked_kernel(kernel: Any) -> Kernel:
    if isinstance(kernel, type):
        raise ValueError(f"kernel must be an instance; write {kernel.__name__}()")
    if not isinstance(kernel, Kernel):
        raise ValueError(
            "kernel must be a jm.kernels.Kernel, such as jm.kernels.Klein() or a subclass of your "
            f"own; got {kernel!r:.60}"
        )
    return kernel


class Dynamics(eqx.Module):
    """Which chain is analysed: Gibbs updates by a scheme, or the proposals of a kernel."""

    scheme: Scheme = eqx.field(static=True)
    kernel: Kernel | None

    def __init__(
        self, energy: Any = "squared", scan: Any = "random", rule: Any = "gibbs", kernel: Any = None
    ) -> None:
        scan, energy = one_of("scan", scan, SCANS), one_of("energy", energy, ENERGIES)
        self.scheme = Scheme(scan, energy, rule=one_of("rule", rule, RULES))
        self.kernel = None if kernel is None else checked_kernel(kernel)
        if kernel is not None and self.scheme != _ALGORITHM_1:
            raise ValueError("energy, scan and rule are for Gibbs updates, and not for a kernel")

    @property
    def is_sequential(self) -> bool:
        """Only then is the chain not reversible."""
        return self.scheme.scan == "sequential"

    @property
    def unit(self) -> str:
        """What one step is."""
        if self.kernel is not None:
            return "proposals"
        return "sweeps" if self.is_sequential else "updates"
