"""The work of Sionna's detectors, counted on a CPU, where they run the same operations."""

import torch
from sionna.phy import mimo
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

COUNT = 64


class Counter(TorchDispatchMode):
    """Each operation that is not a view is a launch, with one read of each tensor, or one write."""

    launches = moved = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if not (operation.is_view or operation is torch.ops.aten._unsafe_view.default):
            tensors = [x for x in tree_leaves((args, kwargs, result)) if torch.is_tensor(x)]
            self.launches += 1
            self.moved += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)
        return result


def sionna_work(kind, rx, tx):
    """Launches, and bytes for each vector, for soft 16-QAM."""
    y, h = (torch.randn(COUNT, rx, *n, dtype=torch.complex64) for n in [(), (tx,)])
    covariance = (0.1 * torch.eye(rx, dtype=y.dtype)).repeat(COUNT, 1, 1)
    detector = (
        mimo.EPDetector("bit", 4)
        if kind == "EP"
        else mimo.LinearDetector("lmmse", "bit", "app", "qam", 4)
    )
    detector(y, h, covariance)  # it builds itself
    with torch.no_grad(), Counter() as counter:
        detector(y, h, covariance)
    return counter.launches, counter.moved / COUNT
