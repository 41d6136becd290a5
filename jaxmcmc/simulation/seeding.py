"""Seeding the global generators for one batch of a link, and putting them back afterwards."""

import contextlib
import random
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np


def sionnas_config() -> Any:
    """It is None unless the caller has imported Sionna."""
    return getattr(sys.modules.get("sionna.phy"), "config", None)


class Seeds(NamedTuple):
    """One batch's integers. Several libraries have the same generator, so no two may share one."""

    model: int  # for its parameter `seed`
    sionna: int
    torch: int
    numpy: int
    python: int
    key: int  # for an integer `key` beside a `seed`

    @staticmethod
    def of(words: list[int], is_seed_taken: bool) -> "Seeds":
        """Stored runs depend on the first, which goes to Sionna if no model takes a seed."""
        first = words[2] >> 1
        second, *others = (np.random.SeedSequence(words).generate_state(5) >> 1).tolist()
        return Seeds(*((first, second) if is_seed_taken else (second, first)), *others)


def seed_globals(seeds: Seeds) -> None:
    random.seed(seeds.python)
    np.random.seed(seeds.numpy)
    if config := sionnas_config():
        config.seed = seeds.sionna  # it seeds PyTorch's generators too, so those come after it
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seeds.torch)


@contextlib.contextmanager
def globals_restored() -> Iterator[None]:
    """The caller's own random numbers go on afterwards as if no run had been."""
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        if torch := sys.modules.get("torch"):
            used = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
            stack.enter_context(torch.random.fork_rng(used))
        if hasattr(config := sionnas_config(), "torch_rng"):
            stack.enter_context(_sionnas_restored(config))
        yield


@contextlib.contextmanager
def _sionnas_restored(config: Any) -> Iterator[None]:
    seed, python, numpy = config.seed, config.py_rng.getstate(), config.np_rng.bit_generator.state
    states = {device: config.torch_rng(device).get_state() for device in config.available_devices}
    try:
        yield
    finally:
        config.seed = seed
        config.py_rng.setstate(python)
        config.np_rng.bit_generator.state = numpy
        for device, state in states.items():
            config.torch_rng(device).set_state(state)
