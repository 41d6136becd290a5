"""PyTorch and Sionna, if they are installed, and tensors to and from JAX."""

import importlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..engine.platform import default_device
from ..support.arrays import float64

try:
    # Sionna 1 has a `Block` too, but for TensorFlow.
    if (version := importlib.import_module("sionna").__version__).split(".")[0] in ("0", "1"):
        raise ImportError(f"this is Sionna {version}")
    import torch
    from sionna.phy import Block
except ImportError as error:
    raise ImportError(
        f"jm.sionna needs Sionna 2.2 or later, and PyTorch ({error}). "
        "Install them with: pip install 'jaxmcmc[sionna]'"
    ) from error

__all__ = ["Block", "shared_gpu", "through_jax", "torch"]

_ALIGNMENT = 256  # bytes. A fresh CUDA tensor has it, and a slice may not


def shared_gpu() -> str | None:
    """PyTorch's name for the GPU that JAX uses in this process, if both have one."""
    device = default_device()
    is_shared = device.platform == "gpu" and torch.cuda.is_available()
    return f"cuda:{device.local_hardware_id}" if is_shared else None


def to_jax(tensor: torch.Tensor) -> jax.Array | np.ndarray:
    """Without a copy where JAX can read the tensor's memory; else through the host."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    if tensor.is_cuda and jax.default_backend() == "gpu":
        with torch.cuda.device(tensor.device):  # PyTorch exports from the current one alone
            return _by_dlpack(tensor)
    return tensor.cpu().numpy()  # a view, which unlike DLPack may have any strides


def _by_dlpack(tensor: torch.Tensor) -> jax.Array:
    """It goes flat, since JAX 0.7 refuses the strides that PyTorch gives to axes of length one."""
    flat = tensor.contiguous().as_strided((tensor.numel(),), (1,))
    is_aligned = flat.data_ptr() % _ALIGNMENT == 0
    return jax.dlpack.from_dlpack(flat if is_aligned else flat.clone()).reshape(tensor.shape)


def to_torch(array: jax.Array, device: str) -> torch.Tensor:
    """The tensor takes over the array's memory where it can, so drop the array."""
    (platform,) = {place.platform for place in array.devices()}
    if platform == "cpu" or (platform == "gpu" and device.startswith("cuda")):
        return torch.from_dlpack(array).to(device)
    return torch.tensor(np.asarray(array), device=device)


def through_jax(
    function: Callable[..., tuple[jax.Array, jax.Array]],
    tensors: dict[str, torch.Tensor],
    device: str,
    is_double: bool,
) -> tuple[torch.Tensor, torch.Tensor]:
    """`function(**tensors)`. Autograd can go back through the first of its two results."""

    def by_place(*arrays: Any) -> tuple[jax.Array, jax.Array]:
        return function(**dict(zip(tensors, arrays, strict=True)))

    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors.values()):
        return _Differentiated.apply(by_place, device, is_double, *tensors.values())
    with float64(is_double):
        value, other = by_place(*map(to_jax, tensors.values()))
        return to_torch(value, device), to_torch(other, device)


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, function: Callable, device: str, is_double: bool, *tensors: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        is_moving, context.is_double = context.needs_input_grad[3:], is_double
        context.save_for_backward(*tensors)  # JAX may keep views, so a change in place must raise
        with float64(is_double):
            moving, fixed = eqx.partition(tuple(map(to_jax, tensors)), is_moving)
            value, context.pull_back, other = jax.vjp(
                lambda moving: function(*eqx.combine(moving, fixed)), moving, has_aux=True
            )
            results = to_torch(value.copy(), device), to_torch(other.copy(), device)
        context.mark_non_differentiable(results[1])
        return results

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: torch.Tensor, _: Any) -> tuple[torch.Tensor | None, ...]:
        with float64(context.is_double):
            (gradients,) = context.pull_back(jnp.asarray(to_jax(cotangent)))
            # For a complex input, JAX's gradient is the conjugate of PyTorch's.
            found = [
                None if x is None else to_torch(x, str(tensor.device)).conj().resolve_conj()
                for x, tensor in zip(gradients, context.saved_tensors, strict=True)
            ]
        return None, None, None, *found
