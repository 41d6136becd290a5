"""A detector for `y = h @ x + noise`, called as those of `sionna.phy.mimo` are."""

from jaxtyping import Complex, Float

from .base import SoftBlock
from .bridge import torch


class Detector(SoftBlock):
    """A Sionna block for `y = h @ x + noise`. Call it as `block(y, h, s, prior=None)`.

    Args:
        constellation: As for `jm.detect`. Sionna's own `Constellation`, or a complex tensor, is
            read at each call, and gets its gradient.
        detector: As for `jm.detect`. It must give LLRs.
        key: A JAX key or an integer seed.
        precision: "single" or "double". By default it is that of `sionna.phy.config`.
        device: The PyTorch device. By default it is that of `sionna.phy.config`.
    """

    @torch.compiler.disable
    def call(
        self,
        y: Complex[torch.Tensor, "*batch rx"],
        h: Complex[torch.Tensor, "*batch rx tx"],
        s: Complex[torch.Tensor, "*batch rx rx"],
        prior: Float[torch.Tensor, "*batch tx bits"] | None = None,
    ) -> Float[torch.Tensor, "*batch tx bits"]:
        """What calling the block does.

        Args:
            y: Received vectors, `[..., rx]`.
            h: Channels, `[..., rx, tx]`.
            s: The noise's covariance, `[..., rx, rx]`.
            prior: A-priori LLRs, `[..., tx, bits per symbol]`.

        Returns:
            LLRs, ln P(1)/P(0), `[..., tx, bits per symbol]`. With a prior they are extrinsic.
        """
        return self._extrinsic(y, h, None, prior, noise_cov=s)
