"""A detector for a resource grid, called as those of `sionna.phy.ofdm` are."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.special import gammainccinv

from ..detectors.base import Detector
from ..detectors.kbest import KBest
from ..detectors.sphere import SphereDecoder
from .base import SoftBlock, White, whitened
from .bridge import torch

_MOST_ELEMENTS = 256  # of a slot, which measure its noise to a few percent
_FALSE_ALARMS = 1e-6
_QUICK, _EXACT = KBest(4), SphereDecoder(max_nodes=2**14)

_Costs = Float[torch.Tensor, "slots elements"]
_Search = Callable[[White, Detector], tuple[_Costs, Bool[torch.Tensor, "slots elements"]]]


class OFDMDetector(SoftBlock):
    """A Sionna block for a resource grid. Call it as `block(y, h_hat, err_var, no, prior=None)`.

    As in Sionna, the streams for other receivers and the errors of the estimate count as Gaussian
    noise, here in proportion to each stream's energy. Where a slot's residual is surely above that
    noise, the excess is added to it.

    Args:
        resource_grid: Sionna's `ResourceGrid`.
        stream_management: Sionna's `StreamManagement`.
        constellation: As for `Detector`, or one for each stream, the first transmitter's first.
        detector: As for `jm.detect`. It must give LLRs.
        key: A JAX key or an integer seed.
        precision: "single" or "double". By default it is that of `sionna.phy.config`.
        device: The PyTorch device. By default it is that of `sionna.phy.config`.
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        constellation: Any,
        detector: Detector | Callable[..., Any] | None = None,
        *,
        key: Any = 0,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(constellation, detector, key=key, precision=precision, device=device)
        self._grid, self._senders = resource_grid, _senders(resource_grid, stream_management)
        streams = self._senders[0] * self._senders[1]
        self._points.widths(streams)
        wanted = np.reshape(stream_management.detection_desired_ind, (stream_management.num_rx, -1))
        self._wanted = (wanted % streams).tolist()  # by receiver

        is_data = resource_grid.pilot_pattern.mask.cpu().numpy().reshape(streams, -1) == 0
        elements = np.flatnonzero(is_data.any(0))  # the rest hold only pilots, and are skipped
        symbols, carriers = np.divmod(elements, resource_grid.num_effective_subcarriers)
        self._in_estimate = symbols, carriers
        self._in_grid = symbols, np.asarray(resource_grid.effective_subcarrier_ind)[carriers]
        self._is_data = torch.tensor(is_data[:, elements], device=self.device)

    @torch.compiler.disable
    def call(
        self,
        y: Complex[torch.Tensor, "batch num_rx antennas symbols fft"],
        h_hat: Complex[torch.Tensor, "batch num_rx antennas num_tx streams symbols carriers"],
        err_var: Float[torch.Tensor, "..."] | float,
        no: Float[torch.Tensor, "..."] | float,
        prior: Float[torch.Tensor, "batch num_tx streams data_bits"] | None = None,
    ) -> Float[torch.Tensor, "batch num_tx streams data_bits"]:
        """What calling the block does.

        Args:
            y: The received grid, `[batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size]`.
            h_hat: The channel estimate, `[batch, num_rx, num_rx_ant, num_tx, num_streams,
                num_ofdm_symbols, num_effective_subcarriers]`.
            err_var: The variance of its errors, which broadcasts to the shape of `h_hat`.
            no: The noise variance, a scalar or with the first one to three axes of `y`.
            prior: A-priori LLRs, in the shape of the result.

        Returns:
            LLRs, ln P(1)/P(0), `[batch, num_tx, num_streams, num_data_symbols * bits per symbol]`.
            With a prior they are extrinsic.
        """
        err_var, no = (torch.as_tensor(x, device=self.device).real for x in (err_var, no))
        no = no.reshape(no.shape + (1,) * (3 - no.ndim))  # its axes are y's first ones
        self._check_shapes(y, h_hat, err_var, no, prior)
        batch, width = len(y), self._points.bits_per_symbol

        # To [receiver, batch, element, antenna], and then the stream for h.
        y = y[..., *self._in_grid].permute(1, 0, 3, 2)
        h = h_hat[..., *self._in_estimate].flatten(3, 4).permute(1, 0, 4, 2, 3)
        energies = self._energies(self._senders[0] * self._senders[1])
        errors = err_var * energies.reshape(*self._senders, 1, 1)
        errors = errors.broadcast_to(h_hat.shape).sum((3, 4))[..., *self._in_estimate]
        variance = (no[..., None] + errors).to(self.dtype).permute(1, 0, 3, 2)

        llr = y.new_zeros((batch, *self._is_data.shape, width), dtype=self.dtype)
        if prior is not None:
            llr[:, self._is_data] = prior.to(llr).unflatten(-1, (-1, width)).flatten(1, 3)
        for receiver, wanted in enumerate(self._wanted):
            own_prior = None if prior is None else llr[:, wanted].transpose(1, 2)
            found = self._receive(
                y[receiver], h[receiver], variance[receiver], energies, wanted, own_prior
            )
            llr[:, wanted] = found.transpose(1, 2)
        return llr[:, self._is_data].reshape(self._llr_shape(batch))

    def _receive(
        self,
        y: Complex[torch.Tensor, "batch elements rx"],
        h: Complex[torch.Tensor, "batch elements rx streams"],
        variance: Float[torch.Tensor, "batch elements rx"],
        energies: Float[torch.Tensor, " streams"],
        wanted: list[int],
        prior: Float[torch.Tensor, "batch elements wanted bits"] | None,
    ) -> Float[torch.Tensor, "batch elements wanted bits"]:
        width = self._points.of_streams(wanted).bits_per_symbol
        prior = None if prior is None else prior[..., :width]
        unwanted = [stream for stream in range(h.shape[-1]) if stream not in wanted]
        own, interference = h[..., wanted], h[..., unwanted] * energies[unwanted].sqrt()
        with torch.no_grad():
            excess = self._excess_noise(y, own, variance, interference, wanted)
        white = whitened(y, own, variance + excess[:, None, None].to(variance), interference)
        llr = self._extrinsic(white.y, white.h, wanted, prior, noise_var=white.noise_var)
        return torch.nn.functional.pad(llr, (0, self._points.bits_per_symbol - width))

    def _excess_noise(
        self,
        y: Complex[torch.Tensor, "batch elements rx"],
        h: Complex[torch.Tensor, "batch elements rx wanted"],
        variance: Float[torch.Tensor, "batch elements rx"],
        interference: Complex[torch.Tensor, "batch elements rx others"],
        wanted: list[int],
    ) -> Float[torch.Tensor, " batch"]:
        # At random, since a regular choice could fall on the subcarriers that have pilots.
        some = np.random.default_rng(0).permutation(y.shape[1])[:_MOST_ELEMENTS]
        y, h, variance, interference = (x[:, some] for x in (y, h, variance, interference))
        identity = torch.eye(y.shape[-1]).to(h).expand(*y.shape, -1)
        white = whitened(y, torch.cat([h, identity], -1), variance, interference)
        h, whitener = white.h.split([len(wanted), y.shape[-1]], -1)
        search = functools.partial(self._search, wanted)
        return _excess_variance(white._replace(h=h), whitener, search)

    def _llr_shape(self, batch: int) -> tuple[int, ...]:
        data_bits = int(self._grid.num_data_symbols) * self._points.bits_per_symbol
        return batch, *self._senders, data_bits

    def _check_shapes(self, y: Any, h_hat: Any, err_var: Any, no: Any, prior: Any) -> None:
        grid, receivers = self._grid, len(self._wanted)
        symbols, carriers = grid.num_ofdm_symbols, grid.num_effective_subcarriers
        if y.ndim != 5 or (y.shape[1], *y.shape[3:]) != (receivers, symbols, grid.fft_size):
            raise ValueError(
                f"y must have shape [batch, {receivers}, num_rx_ant, {symbols}, {grid.fft_size}] "
                f"on this resource grid; got {list(y.shape)}"
            )
        estimate = (*y.shape[:3], *self._senders, symbols, carriers)
        hint = " A prior goes last, or as prior=." if prior is not None else ""
        for name, given, shape, may_broadcast in [
            ("h_hat", h_hat, estimate, False),
            ("err_var", err_var, estimate, True),
            ("no", no, y.shape[:3], True),
            ("prior", prior, self._llr_shape(len(y)), False),
        ]:
            if given is not None and not _fits(given.shape, shape, may_broadcast):
                raise ValueError(
                    f"{name} must {'broadcast to' if may_broadcast else 'have'} shape "
                    f"{list(shape)}; got {list(given.shape)}.{hint if name == 'err_var' else ''}"
                )


def _excess_variance(
    white: White, whitener: Complex[torch.Tensor, "slots elements rx rx"], search: _Search
) -> Float[torch.Tensor, " slots"]:
    """The variance to add at each antenna. `search` gives a detector's costs, and its proofs.

    ML's residual is at most the sent vector's, which is the noise. So a slot surely has more noise
    than stated if a lower bound on ML's residual is too large, however weak the block's detector.
    """
    cost = search(white, _QUICK)[0].double()
    is_valid, rx = cost.isfinite(), white.y.shape[-1]

    def summed(x: _Costs) -> Float[torch.Tensor, " slots"]:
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


def _unexplained(white: White) -> _Costs:
    """The part of y that lies outside the columns of h, which no vector can fit."""
    h, y = (x.to(torch.complex128).nan_to_num(0, 0, 0) for x in (white.h, white.y[..., None]))
    basis = torch.linalg.qr(h).Q
    return (y - basis @ (basis.mH @ y)).abs().square().sum((-2, -1))


def _senders(grid: Any, streams: Any) -> tuple[int, int]:
    """How many transmitters there are, and how many streams each sends."""
    if not (hasattr(grid, "pilot_pattern") and hasattr(streams, "detection_desired_ind")):
        raise ValueError(
            "resource_grid and stream_management must be Sionna's ResourceGrid and "
            f"StreamManagement; got {type(grid).__name__} and {type(streams).__name__}"
        )
    sizes = [(int(x.num_tx), int(x.num_streams_per_tx)) for x in (grid, streams)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            "resource_grid and stream_management must agree on (num_tx, num_streams_per_tx); "
            f"got {sizes[0]} and {sizes[1]}"
        )
    return sizes[0]


def _fits(given: tuple[int, ...], shape: tuple[int, ...], may_broadcast: bool) -> bool:
    if not may_broadcast:
        return tuple(given) == tuple(shape)
    pairs = zip(reversed(given), reversed(shape), strict=False)
    return len(given) <= len(shape) and all(size in (1, full) for size, full in pairs)
