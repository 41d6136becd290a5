"""What a user's function may return, checked and made uniform."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..model.modulation import Modulation
from ..support.names import STATS


class Answer(NamedTuple):
    symbols: Inexact[Array, "batch tx"]
    llr: Float[Array, "batch tx bits"] | None = None
    history: "Answer | None" = None  # with an axis of records after the batch's
    samples: Inexact[Array, "batch samples tx"] | None = None
    stats: dict[str, Float[Array, " batch"]] | None = None


class AnswerChecks(NamedTuple):
    name: str  # the function's
    points: Modulation
    batch: int
    tx: int

    def checked(self, given: Any) -> Answer:
        symbols, llr, history, samples, stats = self._by_name(given)
        shape = self.batch, self.tx
        self._check_symbols("symbols [batch, tx]", symbols, shape)
        if llr is not None:
            bits = self.points.bits_per_symbol
            self._check("LLRs [batch, tx, bits per symbol]", llr, (*shape, bits))
            if jnp.iscomplexobj(llr):
                raise self._refusal("real LLRs", llr.dtype)
        if history is not None:
            history = self._by_name(history)
            lengths = self._check_states("history [batch, records, tx]", history.symbols)
            history = Answer(history.symbols, stats=self._stats(history.stats, lengths))
        if samples is not None:
            self._check_states("samples [batch, samples, tx]", samples)
        return Answer(symbols, llr, history, samples, self._stats(stats, (self.batch,)))

    def _by_name(self, given: Any) -> Answer:
        if isinstance(given, Mapping):
            if "symbols" not in given or given.keys() - Answer._fields:
                others = ", ".join(Answer._fields[1:])
                raise self._refusal(f"a dict with symbols, and any of {others}", list(given))
            return Answer(**given)
        if hasattr(given, "symbols") and any(hasattr(given, name) for name in Answer._fields[1:]):
            return Answer(given.symbols, *(getattr(given, x, None) for x in Answer._fields[1:]))
        return Answer(*given) if isinstance(given, tuple) and len(given) == 2 else Answer(given)

    def _stats(self, given: Any, shape: tuple[int, ...]) -> dict[str, Array] | None:
        if given is None:
            return None
        if not isinstance(given, Mapping) or given.keys() - STATS:
            got = list(given) if isinstance(given, Mapping) else type(given).__name__
            raise self._refusal(f"stats as a dict with any of {', '.join(STATS)}", got)
        stats = {name: jnp.asarray(x, float) for name, x in given.items()}
        for name, x in stats.items():
            self._check(
                f"stats[{name!r}] of a shape that broadcasts", x, shape[len(shape) - x.ndim :]
            )
        return {name: jnp.broadcast_to(x, shape) for name, x in stats.items()}

    def _check_states(self, what: str, given: Any) -> tuple[int, int]:
        count = max(given.shape[1], 1) if getattr(given, "ndim", 0) == 3 else 1
        self._check_symbols(what, given, (self.batch, count, self.tx))
        return self.batch, count

    def _check_symbols(self, what: str, given: Any, shape: tuple[int, ...]) -> None:
        self._check(what, given, shape)
        if self.points.is_complex and not jnp.iscomplexobj(given):
            raise self._refusal("complex symbols", given.dtype)

    def _check(self, what: str, given: Any, shape: tuple[int, ...]) -> None:
        if getattr(given, "shape", None) != shape:
            got = jax.tree.map(lambda x: list(np.shape(x)), given)
            raise self._refusal(f"{what} = {list(shape)}", got)

    def _refusal(self, expected: str, got: Any) -> ValueError:
        return ValueError(f"detector {self.name!r} must return {expected}; got {got}")
