"""What a check reports, and running its call on the device and on the CPU."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..engine import platform

_ACCELERATOR_BATCHES = 16  # times those of a CPU


class Skipped(Exception):
    """This installation lacks what the check is for."""


class Finding(NamedTuple):
    measure: str
    value: Any  # a number
    limit: float = 0

    @property
    def has_passed(self) -> bool:
        return bool(self.value <= self.limit)  # which a NaN does not


class Outcome(NamedTuple):
    system: str
    findings: Sequence[Finding]  # the first is the distance from the truth
    vectors_per_second: float
    first_call: float  # seconds, with compiling
    stages: Mapping[str, float] = {}  # the share of the problems that reached each

    @property
    def failures(self) -> list[Finding]:
        idle = [name for name, share in self.stages.items() if not share > 0]
        missed = [Finding(f"never reached {name}", 1) for name in idle]
        return [finding for finding in self.findings if not finding.has_passed] + missed


class Run(NamedTuple):
    answer: Any
    on_cpu: Any  # for one copy of the problems. It is None if there is no other device
    seconds: float
    first_call: float

    def outcome(
        self, system: Any, vectors: int, findings: Sequence[Finding], **stages: float
    ) -> Outcome:
        return Outcome(str(system), findings, vectors / self.seconds, self.first_call, stages)


def reference_device() -> Any:
    """The CPU, unless that is the device under test."""
    cpu = platform.cpu_device()
    return None if platform.default_device().platform == "cpu" else cpu


def copies_for(batch: int, count: int) -> int:
    is_wide = not platform.of(platform.default_device()).is_serial
    return batch * (_ACCELERATOR_BATCHES if is_wide else 1) // count


def run(call: Callable[..., Any], *arrays: Any, copies: int = 1, on_host: bool = False) -> Run:
    """`call(*arrays)` twice on the device, for these copies of the arrays, and once on the CPU."""
    batch = jax.tree.map(lambda x: np.concatenate([x] * copies), arrays)
    batch, seconds, on_cpu = batch if on_host else jax.device_put(batch), [], None
    with warnings.catch_warnings(action="ignore"):  # some problems are bad on purpose
        for _ in range(2):
            start = time.perf_counter()
            answer = jax.block_until_ready(call(*batch))
            seconds.append(time.perf_counter() - start)
        if cpu := reference_device():
            with jax.default_device(cpu):
                on_cpu = jax.device_get(call(*arrays))
    return Run(answer, on_cpu, seconds[1], seconds[0])


def relative_error(given: Any, right: Any) -> np.ndarray:
    """It is infinite for a NaN."""
    return np.nan_to_num(np.abs(given - right) / (1 + np.abs(right)), nan=np.inf, posinf=np.inf)
