"""Running an analysis over problems and α: in float64, in bounded memory, within size limits."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..chain.hastings import Dynamics
from ..chain.own_code import own_trace
from ..detectors.diagnostics import UNKNOWN, with_constellation
from ..engine import platform
from ..engine.programs import for_own_code, program
from ..engine.tiles import how_many
from ..engine.whitening import whiten
from ..kernels.checking import refuse_false_density
from ..model.inputs import Inputs
from ..model.status import NONFINITE_WITH_KERNEL, Status, warn_about
from ..support.arrays import as_alpha, as_numbers, is_traced, precise
from ..support.checks import check_result, in_bytes
from ..support.progress import progress_bar
from . import exact
from .exact import KernelChain, Space, enumerated

_CHUNK_BYTES = 2**25
_MOST_BYTES = 2**33
BROKEN_KERNEL = {Status.NONFINITE_INPUT: NONFINITE_WITH_KERNEL}


class Given(NamedTuple):
    inputs: Inputs
    alphas: Float[np.ndarray, "*alphas"]

    @property
    def space(self) -> Space:
        return Space(self.inputs.real_shape.choices)


class Finish(NamedTuple):
    """Work in Python on one problem's result. It calls its second argument at every step."""

    function: Callable[[np.ndarray, Callable[[], None]], Any]
    width: int  # how many numbers it gives


@dataclasses.dataclass(frozen=True)
class Size:
    """An analysis holds `copies` arrays with `axes` axes of states, and takes up to `limit`."""

    axes: int
    copies: int
    limit: int

    def bytes_for(self, space: Space) -> int:
        """Sites with more than two levels need further vectors."""
        states, further = min(space.size, 2**400), sum(space.choices) - 2 * space.sites
        return 8 * self.copies * states**self.axes + 12 * further * states

    def check(self, space: Space) -> None:
        needed = self.bytes_for(space)
        if space.size > self.limit or needed > _MOST_BYTES:
            raise ValueError(
                f"h and the constellation give {in_states(space)} states, so this analysis would "
                f"need about {in_bytes(needed)}; its limits are {in_bytes(_MOST_BYTES)} and "
                f"{self.limit:,} states, which is N = {self.limit.bit_length() - 1} for BPSK. "
                "jm.mixing.couple bounds the mixing time at any size"
            )


VECTORS = Size(axes=1, copies=6, limit=2**26)
MATRICES = Size(axes=2, copies=8, limit=2**13)


def in_states(space: Space) -> str:
    return f"2^{math.log2(space.size):.4g}"


def checked(
    y: Any, h: Any, noise_var: Any, alpha: Any, constellation: Any, prior: Any, stacklevel: int = 4
) -> Given:
    """In float64."""
    refuse_traced(y, h, noise_var, alpha, constellation, prior)
    # NumPy arrays have no device of their own, so they follow the default one.
    y, h = np.asarray(as_numbers("y", y)), np.asarray(as_numbers("h", h))
    if noise_var is not UNKNOWN:
        noise_var = np.asarray(as_numbers("noise_var", noise_var))
    prior = None if prior is None else np.asarray(as_numbers("prior", prior))
    with platform.with_true_float64():
        y = y.astype(np.result_type(y, float))
        inputs = with_constellation(
            y, h, noise_var, constellation, stacklevel=stacklevel, prior=prior
        )
        return Given(inputs, np.asarray(as_alpha(alpha)))


def refuse_traced(*given: Any) -> None:
    if is_traced(given):
        raise ValueError("jm.mixing needs concrete arrays; under jit or grad, use jm.tuning")


def analyse(
    function: Callable[..., Array],
    size: Size,
    given: Given,
    dynamics: Dynamics,
    options: tuple[Any, ...] = (),
    finish: Finish | None = None,
    stacklevel: int = 4,
) -> Any:
    """`function(chain, *options)` for every α and problem, as `[alpha, *batch, ...]`."""
    inputs, alphas = given
    refuse_traced(dynamics)
    size.check(given.space)
    with platform.with_true_float64(), for_own_code(own_trace(dynamics, inputs)):
        refuse_false_density(dynamics.kernel, inputs, alphas)
        if finish is None:
            blank = inputs.blank(), np.arange(1), np.ones(())
            row = eqx.filter_eval_shape(_run, function, *blank, dynamics, options)[0]
        else:
            row = np.empty((1, finish.width))
        shape = (alphas.size, inputs.size, *row.shape[1:])
        needed = np.prod(shape, dtype=float) * row.dtype.itemsize
        check_result(needed, "problems or values of alpha")
        result, status = np.empty(shape, row.dtype), np.zeros(inputs.size, np.int32)
        with bar_for(size, given) as bar:
            for index, one_alpha in enumerate(alphas.ravel()):
                for at, found, own in chunks(function, size, given, dynamics, one_alpha, options):
                    status[at] = np.maximum(status[at], own)
                    if finish is None:
                        result[index, at] = found
                        bar.update(len(found))
                        continue
                    for place, one in enumerate(found, at.start):
                        result[index, place] = finish.function(one, _heartbeat(bar))
                        bar.update()
    result[:, status != 0] = np.nan if result.dtype.kind in "fc" else -1
    warn_about(status, stacklevel, None if dynamics.kernel is None else BROKEN_KERNEL)
    return result.reshape(alphas.shape + inputs.batch_shape + shape[2:])[()]


def bar_for(size: Size, given: Given) -> Any:
    """A short analysis shows none. One with huge steps shows it at once."""
    total, is_huge = given.alphas.size * given.inputs.size, size.bytes_for(given.space) >= 2**28
    return progress_bar(total, "mixing", " problems", delay=0 if is_huge else 5)


def _heartbeat(bar: Any) -> Callable[[], None]:
    steps = itertools.count(1)

    def beat() -> None:
        bar.set_postfix_str(f"step {next(steps)}", refresh=False)
        bar.update(0)

    bar.miniters = 0  # or tqdm would wait for a whole problem before it draws again
    return beat


def chunks(
    function: Callable[..., Array],
    size: Size,
    given: Given,
    dynamics: Dynamics,
    alpha: float = 1.0,
    options: tuple[Any, ...] = (),
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Positions in the flattened batch, their results and their status."""
    inputs, space = given.inputs, given.space
    each = size.bytes_for(space) + 8 * inputs.real_shape.rows * min(space.size, 2**12)
    chunk = max(min(how_many(_CHUNK_BYTES, each), inputs.size), 1)
    for first in range(0, inputs.size, chunk):
        count = min(chunk, inputs.size - first)
        positions = np.minimum(first + np.arange(chunk), inputs.size - 1)
        found, status = _run(function, inputs, positions, np.array(alpha), dynamics, options)
        yield slice(first, first + count), np.asarray(found)[:count], np.asarray(status)[:count]


@program
@precise
def _run(
    function: Callable[..., Array],
    inputs: Inputs,
    positions: Any,
    alpha: Any,
    dynamics: Dynamics,
    options: tuple[Any, ...],
) -> tuple[Array, Array]:
    problem, status = whiten(inputs.take(positions))
    chain = enumerated(problem, exact.costs(problem), alpha[None], dynamics)
    if isinstance(chain, KernelChain):
        is_broken = (status == 0) & jnp.isnan(chain.log_proposals).any((1, 2))
        status = jnp.where(is_broken, Status.NONFINITE_INPUT.value, status)
    return function(chain, *options), status
