"""Which device does the work, how wide a tile is there, and how far a loop is unrolled."""

import contextlib
import contextvars
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax

from ..support.arrays import float64

T = TypeVar("T")

_UNROLLED = 32  # columns. More would take too long to compile
PANEL = 8  # the columns that a larger factorization takes in one loop


@dataclasses.dataclass(frozen=True)
class Platform:
    widest: int  # lanes in a tile
    cache: int  # bytes that a tile aims for
    memory: int  # bytes that a tile stays under, if one problem does
    paths: int  # a beam's paths, over all problems, that keep the device busy
    block: int  # dependent steps that one fusion takes
    library_beyond: int  # a larger matrix goes to LAPACK or cuSOLVER
    library_qr_beyond: int  # but its QR only past this size: a GPU's batched one is slow
    speed: int  # about how many CPU cores it stands for
    is_serial: bool  # whether a program runs on one core, so that narrow work loses nothing


CPU = Platform(
    widest=2**10,
    cache=2**22,
    memory=2**26,
    paths=2**10,
    block=5,
    library_beyond=32,
    library_qr_beyond=32,
    speed=1,
    is_serial=True,
)
ACCELERATOR = Platform(
    widest=2**18,
    cache=2**30,
    memory=2**30,
    paths=2**20,
    block=16,
    library_beyond=16,
    library_qr_beyond=64,
    speed=2**5,
    is_serial=False,
)

_current: contextvars.ContextVar[Platform] = contextvars.ContextVar("platform")


def of(device: Any) -> Platform:
    return CPU if device.platform == "cpu" else ACCELERATOR


def assumed() -> Platform | None:
    """The platform that is being traced for, or None outside `assume` and `for_each`."""
    return _current.get(None)


def current() -> Platform:
    """The platform that is being traced for. Only code inside `assume` or `for_each` may ask."""
    return _current.get()


@contextlib.contextmanager
def assume(platform: Platform) -> Iterator[None]:
    """Use it inside a `jit` whose cache tells platforms apart, as JAX's own does not see it."""
    token = _current.set(platform)
    try:
        yield
    finally:
        _current.reset(token)


class NoFloat64Error(RuntimeError, ValueError):
    """This process has only a TPU."""


def chosen_device() -> Any:
    """The one that the caller has set with `jax.default_device`, or None."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def default_device() -> Any:
    return chosen_device() or jax.local_devices()[0]


def of_default() -> Platform:
    return of(default_device())


def cpu_device() -> Any:
    """It is None if JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def with_float64(device: Any) -> Any:
    """This device, or the CPU if it is a TPU, which lacks float64. It may be None."""
    return device if device.platform in ("cpu", "gpu") else cpu_device()


def float64_device() -> Any:
    """Small factorizations and searches run on the CPU, unless the caller has chosen a GPU.

    On a GPU each would be a call of cuSOLVER or a loop that reports to the host.
    """
    device = with_float64(chosen_device() or cpu_device() or default_device())
    if device is None:
        raise NoFloat64Error("this needs float64, and so the CPU; add cpu to JAX_PLATFORMS")
    return device


@contextlib.contextmanager
def with_true_float64() -> Iterator[None]:
    """float64 for a `with` block, on the `float64_device`."""
    with float64(), jax.default_device(float64_device()):
        yield


def for_float64() -> Platform:
    """The platform that work runs on under `with_true_float64`."""
    return of(float64_device())


def may_run_on_accelerator() -> bool:
    """A trace cannot see where it will be compiled, so it goes by what the process has."""
    return jax.default_backend() != "cpu" or os.environ.get("JAXMCMC_CROSS_COMPILE", "0") != "0"


def for_each(function: Callable[[], T]) -> T:
    """Trace `function` for every platform that it may run on. Only one branch is compiled."""
    if assumed():
        return function()

    def branch(platform: Platform) -> T:
        with assume(platform):
            return function()

    if not may_run_on_accelerator():
        return branch(CPU)
    return lax.platform_dependent(cpu=lambda: branch(CPU), default=lambda: branch(ACCELERATOR))


def block_size(steps: int, weight: int = 1) -> int:
    """How many of a loop's dependent steps to unroll into one fusion: a divisor of `steps`.

    `weight` is a step's cost, in units of a two-level draw.
    """
    platform = current()
    # A CPU recomputes a block's earlier steps for each later one, which a short loop cannot repay.
    most = min(platform.block, steps // 4) if platform.is_serial else platform.block
    return max(size for size in range(1, max(most // weight, 1) + 1) if steps % size == 0)


def panels(columns: int) -> list[tuple[int, int]]:
    """The spans of columns that a factorization takes in one loop each.

    A loop rewrites its whole matrix at every step, and the next loop gets only the columns that
    are left. That spares an accelerator's memory, while a CPU's tile stays in its cache anyway.
    """
    platform = current()
    width = columns if platform.is_serial else 1 if columns <= _UNROLLED else PANEL
    return [(first, min(first + width, columns)) for first in range(0, columns, width)]


@functools.cache
def compiler_options(platform: Platform) -> dict[str, Any]:
    """For outermost programs on a CPU: those of these options that XLA knows."""
    wanted = {
        "xla_cpu_prefer_vector_width": 512,  # or it fills only half of an AVX-512 register
        # Our fusions are simple loops, so LLVM's further passes cost seconds and gain nothing.
        "xla_backend_optimization_level": 1,
    }

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile({name: wanted[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in wanted.items() if platform.is_serial and is_known(name)}
