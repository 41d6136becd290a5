"""How large a problem is, known before any array exists."""

import dataclasses
import math

import numpy as np
from jaxtyping import Int


@dataclasses.dataclass(frozen=True)
class Shape:
    rows: int  # real receive dimensions
    choices: tuple[int, ...]  # by site: how many levels it may take. They are the central ones.
    parts: int = 1  # real dimensions of a site
    real_symbols: tuple[int, ...] = ()  # the sites that are a whole real symbol in complex noise
    has_prior: bool = False

    @property
    def sites(self) -> int:
        return len(self.choices)

    @property
    def dimensions(self) -> int:
        """Real transmit dimensions: the paper's N."""
        return self.parts * self.sites

    @property
    def levels(self) -> int:
        return max(self.choices)

    @property
    def vectors(self) -> int:
        return math.prod(self.choices)

    @property
    def lowest(self) -> Int[np.ndarray, " sites"]:
        """The index of each site's lowest level."""
        return (self.levels - np.array(self.choices, np.int32)) // 2

    @property
    def is_barred(self) -> np.ndarray:
        """`[levels, sites]`: whether the site may not take the level."""
        level = np.arange(self.levels)[:, None]
        return np.minimum(level, level[::-1]) < self.lowest
