"""Running an analysis over problems and α: in float64, in bounded memory, within size limits."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..chain.state import inverse_temperature
from ..engine import platform
from ..engine.programs import program
from ..engine.tiles import how_many
from ..engine.whitening import whiten
from ..exact import enumeration
from ..model.inputs import Inputs, check_inputs
from ..model.status import warn_about
from ..support.arrays import as_alpha, as_numbers, is_traced, precise
from ..support.checks import check_result, in_bytes, one_of
from ..support.names import ENERGIES
from ..support.progress import progress_bar

_CHUNK_BYTES = 2**25


class Landscape(NamedTuple):
    cost: Float[Array, "batch states"]  # for columns of mean energy one
    level: Float[Array, "batch states"]  # −ln π, less its minimum


class Finish(NamedTuple):
    """Work in Python on one problem's result. It calls its second argument at every step."""

    function: Callable[[np.ndarray, Callable[[], None]], Any]
    width: int  # how many numbers it gives


@dataclasses.dataclass(frozen=True)
class Size:
    """An analysis holds `copies` arrays of `base`^N numbers, and is refused past N = `limit`."""

    base: int
    copies: int
    limit: int

    def bytes_for(self, n: int) -> int:
        return 8 * self.copies * self.base**n

    def check(self, n: int) -> None:
        if n > self.limit:
            raise ValueError(
                f"h has N = {n} columns, so this analysis of 2^{n} states would need about "
                f"{in_bytes(self.bytes_for(min(n, 400)))}; its limit is N = {self.limit}"
            )


VECTORS = Size(base=2, copies=6, limit=26)
MATRICES = Size(base=4, copies=8, limit=13)


def analyse(
    function: Callable[..., Array],
    size: Size,
    y: Any,
    h: Any,
    noise_var: Any = 1.0,
    alpha: Any = 1.0,
    energy: str = "squared",
    options: tuple[Any, ...] = (),
    finish: Finish | None = None,
) -> Any:
    """`function(landscape, *options)` for every α and problem, as `[alpha, *batch, ...]`."""
    energy = one_of("energy", energy, ENERGIES)
    with platform.with_true_float64():
        inputs, alphas = check(size, y, h, noise_var, alpha)
        if finish is None:
            blank = inputs.blank(), np.arange(1), np.ones(())
            row = eqx.filter_eval_shape(_run, function, *blank, energy, options)[0]
        else:
            row = np.empty((1, finish.width))
        shape = (alphas.size, inputs.size, *row.shape[1:])
        needed = np.prod(shape, dtype=float) * row.dtype.itemsize
        check_result(needed, "problems or values of alpha")
        result, status = np.empty(shape, row.dtype), np.zeros(inputs.size, np.int32)
        with bar_for(size, inputs, alphas.size) as bar:
            for index, one_alpha in enumerate(alphas.ravel()):
                parts = chunks(function, size, inputs, one_alpha, energy, options)
                for at, found, status[at] in parts:
                    if finish is None:
                        result[index, at] = found
                        bar.update(len(found))
                        continue
                    for place, one in enumerate(found, at.start):
                        result[index, place] = finish.function(one, _heartbeat(bar))
                        bar.update()
    result[:, status != 0] = np.nan if result.dtype.kind == "f" else -1
    warn_about(status, stacklevel=4)
    return result.reshape(alphas.shape + inputs.batch_shape + shape[2:])[()]


def check(size: Size, y: Any, h: Any, noise_var: Any, alpha: Any) -> tuple[Inputs, np.ndarray]:
    if is_traced((y, h, noise_var, alpha)):
        raise ValueError("jm.mixing needs concrete arrays; under jit or grad, use jm.tuning")
    # NumPy arrays have no device of their own, so they follow the default one.
    given = {"y": y, "h": h, "noise_var": noise_var}
    y, h, noise_var = (np.asarray(as_numbers(name, x)) for name, x in given.items())
    inputs = check_inputs(y.astype(np.result_type(y, float)), h, noise_var, "bpsk")
    size.check(inputs.real_shape.sites)
    return inputs, np.asarray(as_alpha(alpha))


def bar_for(size: Size, inputs: Inputs, alphas: int = 1) -> Any:
    """A short analysis shows none. One with huge steps shows it at once."""
    is_huge = size.bytes_for(inputs.real_shape.sites) >= 2**28
    return progress_bar(alphas * inputs.size, "mixing", " problems", delay=0 if is_huge else 5)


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
    inputs: Inputs,
    alpha: float = 1.0,
    energy: str = "squared",
    options: tuple[Any, ...] = (),
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Positions in the flattened batch, their results and their status."""
    rows, n = inputs.real_shape.rows, inputs.real_shape.sites
    each = size.bytes_for(n) + 8 * rows * 2 ** min(n, 12)
    chunk = max(min(how_many(_CHUNK_BYTES, each), inputs.size), 1)
    for first in range(0, inputs.size, chunk):
        count = min(chunk, inputs.size - first)
        positions = np.minimum(first + np.arange(chunk), inputs.size - 1)
        found, status = _run(function, inputs, positions, np.array(alpha), energy, options)
        yield slice(first, first + count), np.asarray(found)[:count], np.asarray(status)[:count]


@program
@precise
def _run(
    function: Callable[..., Array],
    inputs: Inputs,
    positions: Any,
    alpha: Any,
    energy: str,
    options: tuple[Any, ...],
) -> tuple[Array, Array]:
    problem, status = whiten(inputs.take(positions))
    cost = enumeration.costs(problem)
    level = enumeration.levels(cost, inverse_temperature(alpha, problem.variance, energy), energy)
    return function(Landscape(cost, level), *options), status
