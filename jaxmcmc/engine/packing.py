"""Vectors of level indices as bit fields, so that copying one moves a few words, not N numbers."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, Int, UInt32

from ..model.alphabet import Alphabet, Levels, Points
from . import platform
from .lanes import at, iota, materialized
from .loops import loop
from .sums import dot

_WORDS_PER_FUSION = 4


@dataclasses.dataclass(frozen=True)
class Packing:
    levels: Alphabet
    sites: int

    @property
    def bits(self) -> int:
        return (len(self.levels) - 1).bit_length()

    @property
    def per_word(self) -> int:
        return -(-self.sites // self.words)

    @property
    def words(self) -> int:
        return -(-self.sites // (32 // self.bits))

    def with_level(
        self,
        words: UInt32[Array, "words k *lanes"],
        site: Int[Array, "*#lanes"],
        index: Int[Array, "k *lanes"],
    ) -> UInt32[Array, "words k *lanes"]:
        """The site's field must still be empty."""
        word, field = (x[None] for x in divmod(site.astype(jnp.uint32), np.uint32(self.per_word)))
        shifted = (index.astype(jnp.uint32) << field * np.uint32(self.bits))[None]
        is_held = iota(self.words, words.ndim).astype(jnp.uint32) == word[None]
        return jnp.where(is_held, words | shifted, words)

    def indices(self, words: UInt32[Array, "words *rest"]) -> Int[Array, "sites *rest"]:
        shifts = iota(self.per_word, words.ndim).astype(jnp.uint32) * np.uint32(self.bits)
        fields = self._field(words[:, None], shifts[None])
        return fields.reshape(-1, *words.shape[1:])[: self.sites]

    def index_at(
        self, words: UInt32[Array, "words k vectors *lanes"], sites: Int[np.ndarray, " vectors"]
    ) -> Int[Array, "k vectors *lanes"]:
        """`indices`, of one site for each place along an axis."""
        word, field = divmod(sites.reshape(1, -1, *[1] * (words.ndim - 3)), self.per_word)
        held = (jnp.where(word == place, x, 0) for place, x in enumerate(words))
        return self._field(functools.reduce(jnp.add, held), (field * self.bits).astype(np.uint32))

    def values(
        self, words: UInt32[Array, "words *rest"], dtype: DTypeLike
    ) -> Inexact[Array, "sites *rest"]:
        return materialized(self.levels.at(self.indices(words), dtype))

    def dot(
        self, row: Inexact[Array, "sites *#lanes"], words: UInt32[Array, "words k *lanes"]
    ) -> Inexact[Array, "k *lanes"]:
        """Σ row·level for each of the vectors, without storing them unpacked."""
        levels = self.levels
        if isinstance(levels, Points):
            return dot(row[:, None], levels.at(self.indices(words), row.dtype))
        if not platform.current().is_serial:
            return jnp.sum(row[:, None] * _level(levels, self.indices(words), row.dtype), 0)
        size = max(n for n in range(1, _WORDS_PER_FUSION + 1) if self.words % n == 0)
        padding = [(0, self.words * self.per_word - self.sites)] + [(0, 0)] * (row.ndim - 1)
        row = materialized(jnp.pad(row, padding))

        def add_words(block: Array | int, partial: Array) -> Array:
            rows = row.reshape(-1, size, self.per_word, *row.shape[1:])
            for k in range(size):
                word = at(words.reshape(-1, size, *words.shape[1:]), block, k)
                terms = (
                    at(rows, block, k, field)[None]
                    * _level(levels, self._field(word, np.uint32(field * self.bits)), row.dtype)
                    for field in range(self.per_word)
                )
                partial += functools.reduce(jnp.add, terms)
            return partial

        zero = jnp.zeros(words.shape[1:], row.dtype)
        if size == self.words:
            return add_words(0, zero)
        return loop(self.words // size, add_words, zero)

    def _field(self, word: Array, shift: Array | np.ndarray | np.uint32) -> Array:
        return (word >> shift & np.uint32(2**self.bits - 1)).astype(jnp.int32)


def _level(levels: Levels, index: Array, dtype: DTypeLike) -> Array:
    """`Levels.at`, in one step where they are evenly spaced."""
    first, step = levels.values[0], (levels.values[-1] - levels.values[0]) / (len(levels) - 1)
    if levels.is_evenly_spaced:
        return index.astype(dtype) * step + first
    return levels.at(index, dtype)
