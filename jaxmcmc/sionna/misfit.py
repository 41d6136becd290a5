"""Noise that a slot's stated variances leave out, such as an estimator's interpolation error.

ML's residual is at most the sent vector's, which is the noise. So a slot surely has more noise than
stated if a lower bound on ML's residual is too large, however weak the detector that it is for.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.special import gammainccinv

from ..detectors.base import Detector
from ..detectors.kbest import KBest
from ..detectors.sphere import SphereDecoder
from .bridge import torch
from .whitening import White

MOST_ELEMENTS = 256  # of a slot, which measure its noise to a few percent
_FALSE_ALARMS = 1e-6
_QUICK, _EXACT = KBest(4), SphereDecoder(max_nodes=2**14)

Costs = Float[torch.Tensor, "slots elements"]
Search = Callable[[White, Detector], tuple[Costs, Bool[torch.Tensor, "slots elements"]]]


def excess_noise(
    white: White, whitener: Complex[torch.Tensor, "slots elements rx rx"], search: Search
) -> Float[torch.Tensor, " slots"]:
    """The variance to add at each antenna. `search` gives a detector's costs, and its proofs."""
    cost = search(white, _QUICK)[0].double()
    is_valid, rx = cost.isfinite(), white.y.shape[-1]

    def summed(x: Costs) -> Float[torch.Tensor, " slots"]:
        return torch.where(is_valid, x.double(), 0).sum(1)

    stated = rx * summed(white.noise_var)
    rounding = (32 * torch.finfo(white.y.dtype).eps) ** 2 * summed(white.y.abs().square().sum(-1))
    by_chance = _most_by_chance(stated, rx * summed(white.noise_var.double() ** 2)) + rounding
    # The quick search bounds ML's residual from above, and most slots need no more.
    if not (is_suspect := summed(cost) > by_chance).any():
        return torch.zeros_like(stated)
    some, least = White(*(x[is_suspect] for x in white)), torch.zeros_like(cost)
    found, is_proved = search(some, _EXACT)
    cost[is_suspect] = torch.minimum(cost[is_suspect], found.double())
    least[is_suspect] = torch.where(is_proved, found.double(), _unexplained(some))
    excess = (summed(cost) - stated) / summed(whitener.abs().square().sum((-2, -1)))
    return torch.where(summed(least) > by_chance, excess, 0)


def _most_by_chance(
    mean: Float[torch.Tensor, " slots"], variance: Float[torch.Tensor, " slots"]
) -> Float[torch.Tensor, " slots"]:
    """Of a noise energy with these moments, which is nearly a gamma variable."""
    scale = torch.where(variance > 0, variance / mean, 0)
    shape = torch.where(variance > 0, mean / scale, 1).cpu().numpy()
    return scale * torch.as_tensor(np.asarray(gammainccinv(shape, _FALSE_ALARMS))).to(scale)


def _unexplained(white: White) -> Costs:
    """The part of y that lies outside the columns of h, which no vector can fit."""
    h, y = (x.to(torch.complex128).nan_to_num(0, 0, 0) for x in (white.h, white.y[..., None]))
    basis = torch.linalg.qr(h).Q
    return (y - basis @ (basis.mH @ y)).abs().square().sum((-2, -1))
