"""A Sionna block on PyTorch's tensors, which are on the GPU if both libraries are."""

import numpy as np
from jaxtyping import Float

from ..detectors.exhaustive import Exhaustive
from ..engine import platform
from ..sionna.bridge import torch
from ..sionna.mimo import Detector
from .truth import Problems


def device() -> str:
    is_shared = platform.default_device().platform == "gpu" and torch.cuda.is_available()
    return "cuda:0" if is_shared else "cpu"


def llrs_and_gradient(
    problems: Problems,
) -> tuple[Float[np.ndarray, "count tx bits"], Float[np.ndarray, "count rx 2"]]:
    """The exact LLRs, and autograd's gradient of their loss in y."""
    white = problems.noise_var * np.eye(problems.y.shape[1], dtype=problems.y.dtype)
    signs = 1 - 2 * problems.labels[problems.sent]
    y, h, s, signs = (
        torch.tensor(x, device=device()) for x in (problems.y, problems.h, white, signs)
    )
    block = Detector(problems.constellation, Exhaustive(), precision="single", device=device())
    llr = block(y.requires_grad_(), h, s)
    torch.nn.functional.softplus(signs * llr).sum().backward()
    return llr.detach().cpu().numpy(), torch.view_as_real(y.grad).cpu().numpy()
