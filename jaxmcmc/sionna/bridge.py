"""PyTorch and Sionna, if they are installed, and tensors to and from JAX."""

import jax
import numpy as np

try:
    import torch
    from sionna.phy import Block
except ImportError as error:
    raise ImportError(
        f"jm.sionna needs Sionna 2 and PyTorch ({error}). "
        "Install them with: pip install 'jaxmcmc[sionna]'"
    ) from error

__all__ = ["Block", "to_jax", "to_torch", "torch"]


def to_jax(tensor: torch.Tensor) -> jax.Array | np.ndarray:
    """Without a copy where JAX can read the tensor's memory; else through the host."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    if tensor.is_cuda and jax.default_backend() == "gpu":
        return jax.dlpack.from_dlpack(tensor.contiguous())
    return tensor.cpu().numpy()  # a view, which unlike DLPack may have any strides


def to_torch(array: jax.Array, device: str) -> torch.Tensor:
    """The tensor takes over the array's memory where it can, so drop the array."""
    (platform,) = {place.platform for place in array.devices()}
    if platform == "cpu" or (platform == "gpu" and device.startswith("cuda")):
        return torch.from_dlpack(array).to(device)
    return torch.tensor(np.asarray(array), device=device)
