"""All states in one order, and which of them differ in a single site."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from ..model.shape import Shape


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """A state's number has a digit for each site, with the first site's in front.

    A digit counts down from the site's highest level, so for BPSK the digit 0 is the symbol +1.
    """

    choices: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.choices)

    @property
    def sites(self) -> int:
        return len(self.choices)

    @property
    def edges(self) -> list[tuple[int, int]]:
        """Each site, with each shift of its digit that changes it."""
        return [(site, k) for site, count in enumerate(self.choices) for k in range(1, count)]

    def digits(self, states: Int[Array, " k"]) -> Int[Array, "k sites"]:
        strides = [math.prod(self.choices[site + 1 :]) for site in range(self.sites)]
        strides_and_counts = np.array([[strides], [self.choices]], states.dtype)
        return states[:, None] // strides_and_counts[0] % strides_and_counts[1]

    def indices(self, states: Int[Array, " k"]) -> Int[Array, "k sites"]:
        """Those of each site's level."""
        highest = Shape(0, self.choices).lowest + self.choices - 1
        return highest[None].astype(np.int32) - self.digits(states).astype(jnp.int32)

    def shifted(self, x: Shaped[Any, "*batch states"], site: int, shift: int) -> Any:
        """At each state, x of the one whose digit is `shift` further round. NumPy's arrays too."""
        count, xp = self.choices[site], x.__array_namespace__()
        by_digit = x.reshape(*x.shape[:-1], math.prod(self.choices[:site]), count, -1)
        moved = xp.flip(by_digit, axis=-2) if count == 2 else xp.roll(by_digit, -shift, axis=-2)
        return moved.reshape(x.shape)

    def neighbours(self, x: Shaped[Any, "*batch states"]) -> Iterator[Any]:
        """x across each of the `edges`."""
        return (self.shifted(x, *edge) for edge in self.edges)
