"""A user's link model: seeding it, calling it as it expects, and counting its errors."""

import abc
import contextlib
import dataclasses
import functools
import inspect
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..support.arrays import as_key
from .experiment import Experiment
from .study import snr_over_ebn0_db

MAX_PASSES = 100


class LinkBatch(NamedTuple):
    bits: Bool[np.ndarray, "*sent"]
    is_wrong: Bool[np.ndarray, "series batch blocks bits"]

    def tally(self) -> Float[np.ndarray, "series 6"]:
        """As in `BLOCKS.counts`."""
        is_wrong = self.is_wrong
        columns = []
        for unit in (is_wrong.reshape(*is_wrong.shape[:2], -1), is_wrong.any(-1)):
            errors = np.count_nonzero(unit, -1).astype(float)
            columns += [np.full(len(unit), unit[0].size), errors.sum(1), (errors**2).sum(1)]
        return np.stack(columns, 1)


class KnownLink(abc.ABC):
    """A model that says what it simulates. An entry of its batch is a frame."""

    experiment: Experiment  # with its one detector
    code: dict[str, int]  # with "k" and "n"
    passes: int
    vectors: int  # in a frame
    blocks: int  # in a frame

    @property
    def gain_db(self) -> float:
        """The SNR less Eb/N0."""
        data_bits = self.code["k"] / self.code["n"] * self.experiment.bits_per_vector
        return snr_over_ebn0_db(data_bits, self.experiment.noise_is_complex)

    @abc.abstractmethod
    def renew(self) -> None:
        """Set `experiment` from the user's code as it is now, since a global may have changed."""

    @abc.abstractmethod
    def __call__(self, batch_size: int, ebn0_db: float, key: Any) -> tuple[np.ndarray, np.ndarray]:
        """The bits, and the decisions after each pass."""


@dataclasses.dataclass
class Model:
    """A link's function, as `simulate_link` describes it."""

    name: str
    function: Callable[..., Any]
    passes: int | None = None
    gives_llrs: bool = False
    columns: dict[str, Any] = dataclasses.field(default_factory=dict)  # more for its rows
    is_seed_taken: bool = True  # by this model or by another of its run

    def series(self) -> list[dict[str, Any]]:
        plain = {"detector": self.name} | self.columns
        return [plain | {"passes": k + 1} for k in range(self.passes or 0)] or [plain]

    @property
    def takes_seed(self) -> bool:
        return "seed" in self._parameters or self._has_integer_key

    def batch(self, batch_size: int, ebn0_db: float, words: list[int]) -> LinkBatch:
        """The three `words` seed it."""
        where, libraries = f"model {self.name!r} at Eb/N0 = {ebn0_db:g} dB", _libraries()
        try:
            answer = self._call(batch_size, ebn0_db, words)
            if _libraries() != libraries:  # it has imported one only now, unseeded
                answer = self._call(batch_size, ebn0_db, words)
        except Exception as error:
            raise ValueError(f"{where} raised {type(error).__name__}: {error}") from error
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise ValueError(f"{where} must return (bits, decided); got {answer!r:.60}")
        bits = _as_bits(answer[0], where, "bits")
        decided = _as_bits(answer[1], where, "decided", self.gives_llrs)
        front = (self.passes,) if self.passes else ()
        if bits.ndim < 2 or not bits.size or len(bits) % batch_size:
            raise ValueError(
                f"{where} must return bits[{batch_size}, ..., block length] for a batch_size of "
                f"{batch_size}; got the shape {bits.shape}"
            )
        if decided.shape != front + bits.shape:
            raise ValueError(
                f"{where} must return decided in the shape {front + bits.shape}, to go with its "
                f"bits; got {decided.shape}"
            )
        shape = self.passes or 1, batch_size, -1, bits.shape[-1]
        return LinkBatch(bits, (bits != decided).reshape(shape))

    def _call(self, batch_size: int, ebn0_db: float, words: list[int]) -> Any:
        parameters, torch = self._parameters, sys.modules.get("torch")
        seeds = _Seeds.of(words, self.is_seed_taken)
        options: dict[str, Any] = {"seed": seeds.model} if "seed" in parameters else {}
        if self._has_integer_key:
            options["key"] = seeds.key if options else seeds.model
        elif "key" in parameters:
            options["key"] = as_key(np.array(words[:2], np.uint32))

        def call(level: Any) -> Any:
            _seed_globals(seeds)
            if {"batch_size", "ebno_db"} <= parameters.keys():  # as `sim_ber` names them
                return self.function(batch_size=batch_size, ebno_db=level, **options)
            return self.function(batch_size, level, **options)

        *likelier, last = self._levels(ebn0_db)
        with torch.no_grad() if torch else contextlib.nullcontext():
            for level in likelier:
                with contextlib.suppress(TypeError, AttributeError):
                    return call(level)
            return call(last)

    def _levels(self, ebn0_db: float) -> list[Any]:
        """Sionna's `sim_ber` gives a tensor, and NumPy wants a float. The likelier comes first."""
        config, torch = _sionnas_config(), sys.modules.get("torch")
        if not (torch and hasattr(config, "torch_rng")):
            return [ebn0_db]
        both = [torch.tensor(ebn0_db, dtype=config.dtype, device=config.device), ebn0_db]
        return both if isinstance(self.function, torch.nn.Module) else both[::-1]

    @property
    def _has_integer_key(self) -> bool:
        return "key" in self._parameters and type(self._parameters["key"].default) is int

    @functools.cached_property
    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        """A Sionna block has them on `call`, and a PyTorch module on `forward`."""
        function, torch = self.function, sys.modules.get("torch")
        if torch and isinstance(function, torch.nn.Module):
            is_block = "kwargs" in inspect.signature(function.forward).parameters
            function = function.call if is_block and hasattr(function, "call") else function.forward
        try:
            return inspect.signature(function).parameters
        except (TypeError, ValueError):
            return {}


def checked_models(given: Any, passes: int | None, gives_llrs: bool) -> list[Model]:
    if isinstance(given, Mapping):
        each = [(str(name), function) for name, function in given.items()]
    else:
        each = [(_name_of(x), x) for x in (given if isinstance(given, list | tuple) else [given])]
    if not each or not all(callable(x) and not isinstance(x, type) for _, x in each):
        raise ValueError(
            "model must be a function of (batch_size, ebn0_db), an instance that can be called so, "
            f"or a list or dict of those; got {given!r:.60}"
        )
    models = [Model(name, function, passes, gives_llrs) for name, function in each]
    for model in models:
        if isinstance(link := model.function, KnownLink):
            model.passes = link.passes
            link.renew()
    if passes and all(model.passes != passes for model in models):
        raise ValueError(f"passes is {passes}, but the link has {models[0].passes}; leave it out")
    is_seed_taken = any(model.takes_seed for model in models)
    return [dataclasses.replace(model, is_seed_taken=is_seed_taken) for model in models]


def _sionnas_config() -> Any:
    """It is None unless the caller has imported Sionna."""
    return getattr(sys.modules.get("sionna.phy"), "config", None)


class _Seeds(NamedTuple):
    """One batch's integers. Several libraries have the same generator, so no two may share one."""

    model: int  # for its parameter `seed`
    sionna: int
    torch: int
    numpy: int
    python: int
    key: int  # for an integer `key` beside a `seed`

    @staticmethod
    def of(words: list[int], is_seed_taken: bool) -> "_Seeds":
        """The integer that stored runs were drawn from goes to a `seed`, or else to Sionna."""
        first = words[2] >> 1
        second, *others = (np.random.SeedSequence(words).generate_state(5) >> 1).tolist()
        return _Seeds(*((first, second) if is_seed_taken else (second, first)), *others)


def _seed_globals(seeds: _Seeds) -> None:
    random.seed(seeds.python)
    np.random.seed(seeds.numpy)
    if config := _sionnas_config():
        config.seed = seeds.sionna  # it seeds PyTorch's generators too, so those come after it
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seeds.torch)


@contextlib.contextmanager
def globals_restored() -> Iterator[None]:
    """The caller's own random numbers go on afterwards as if no run had been."""
    with contextlib.ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        if torch := sys.modules.get("torch"):
            used = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
            restore.enter_context(torch.random.fork_rng(used))
        if hasattr(config := _sionnas_config(), "torch_rng"):
            restore.enter_context(_sionnas_restored(config))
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


def _libraries() -> list[str]:
    return [name for name in ("torch", "sionna.phy") if name in sys.modules]


def _name_of(function: Any) -> str:
    if isinstance(function, KnownLink):
        return function.experiment.entries[0].label
    function = function.func if isinstance(function, functools.partial) else function
    return str(getattr(function, "__name__", type(function).__name__))


def _as_bits(
    given: Any, where: str, name: str, are_llrs: bool = False
) -> Bool[np.ndarray, "*shape"]:
    torch = sys.modules.get("torch")
    try:
        if torch and torch.is_tensor(given):
            given = given.detach().cpu()
            given = (given.float() if given.dtype == torch.bfloat16 else given).numpy()
        values = np.asarray(given)
    except (TypeError, ValueError, RuntimeError):
        values = np.array(None)
    if values.dtype.kind not in "biufV":
        raise ValueError(f"{where} must return {name} as an array of 0 and 1; got {given!r:.60}")
    if are_llrs:
        if (values != values).any():
            raise ValueError(f"{where} returned an LLR that is NaN")
        return np.asarray(values > 0)
    if (others := values[(values != 0) & (values != 1)]).size:
        may_be_llrs = name == "decided" and not np.isnan(float(others[0]))
        hint = ". If these are LLRs, give soft_estimates=True" if may_be_llrs else ""
        raise ValueError(f"{where} must return {name} of 0 and 1 only; got {others[0]:g}{hint}")
    return values == 1
