"""Making a resource element's noise and interference white, in PyTorch."""

from typing import NamedTuple

from jaxtyping import Complex, Float

from .bridge import torch

# Relative to the interference. float64 cannot factor a covariance with much less noise.
_LEAST_NOISE = 1e-14


class White(NamedTuple):
    y: Complex[torch.Tensor, "*batch rx"]
    h: Complex[torch.Tensor, "*batch rx tx"]
    noise_var: Float[torch.Tensor, "*batch"]


def _scaled_by_antenna(
    y: Complex[torch.Tensor, "*batch rx"],
    h: Complex[torch.Tensor, "*batch rx tx"],
    variance: Float[torch.Tensor, "*batch rx"],
) -> White:
    """For a diagonal covariance, which needs no factorization."""
    largest = variance.detach().amax(-1, keepdim=True)
    is_silent = largest == 0
    gain = (torch.where(is_silent, 1, variance) / torch.where(is_silent, 1, largest)).rsqrt()
    return White(y * gain, h * gain[..., None], largest[..., 0])


def whitened(
    y: Complex[torch.Tensor, "*batch rx"],
    h: Complex[torch.Tensor, "*batch rx tx"],
    variance: Float[torch.Tensor, "*batch rx"],
    interference: Complex[torch.Tensor, "*batch rx others"],
) -> White:
    """For the covariance diag(variance) + interference @ interferenceᴴ. A bad one gives a NaN
    `noise_var`.

    It is formed in float64, since float32 rounds away noise that is 70 dB below an interferer.
    """
    if not interference.shape[-1]:
        return _scaled_by_antenna(y, h, variance)
    columns, variance = interference.to(torch.complex128), variance.double()
    covariance = columns @ columns.mH
    power = covariance.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
    is_valid = ((variance >= 0) & (variance + power).isfinite()).all(-1)
    variance = torch.maximum(variance, _LEAST_NOISE * power)
    unit = variance.detach().amin(-1)
    is_silent = (variance == 0).all(-1)

    identity = torch.eye(y.shape[-1], dtype=columns.dtype, device=y.device)
    is_factored = (is_valid & (unit > 0))[..., None, None]
    scale = torch.where(is_factored, unit[..., None, None], 1)
    covariance = torch.where(is_factored, covariance + variance.diag_embed(), identity) / scale
    root, failure = torch.linalg.cholesky_ex(covariance)
    both = torch.cat([y[..., None], h], -1)
    white = torch.linalg.solve_triangular(root, both.to(root.dtype), upper=False).to(both.dtype)
    is_valid &= (failure == 0) & ((unit > 0) | is_silent)
    noise_var = torch.where(is_valid, unit, torch.nan).to(white.real.dtype)
    return White(white[..., 0], white[..., 1:], noise_var)
