"""What the blocks are built from: whitening, and `detect` on tensors with extrinsic LLRs."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Bool, Complex, Float

from ..detectors.base import Detector
from ..detectors.detect import checked_detector, detect, detect_quietly
from ..engine.whitening import MAX_PRIOR_LLR
from ..model.inputs import check_inputs
from ..model.modulation import (
    Modulation,
    as_modulation,
    checked_points,
    is_one_for_each_stream,
    is_sionnas,
    own_places,
)
from ..model.status import Status
from ..support.arrays import as_key
from .bridge import Block, through_jax, torch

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


class SoftBlock(Block):
    """A Sionna block that runs one of our detectors on tensors."""

    def __init__(
        self,
        constellation: Any,
        detector: Detector | Callable[..., Any] | None = None,
        *,
        key: Any = 0,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision=precision, device=device)
        detector = checked_detector(detector)
        if isinstance(detector, Detector) and detector.variants is not None:
            raise ValueError("detector must have one alpha, as Sionna has no axis for several")
        self._points, self._detector = as_modulation(constellation), detector
        self._key, self._constellation = as_key(key), constellation

    def _extrinsic(
        self,
        y: Complex[torch.Tensor, "*batch rx"],
        h: Complex[torch.Tensor, "*batch rx tx"],
        streams: list[int] | None,
        prior: Float[torch.Tensor, "*batch tx bits"] | None,
        **noise: torch.Tensor,
    ) -> Float[torch.Tensor, "*batch tx bits"]:
        """`streams` are those that `h` has, if it has not all."""
        # What `detect` clips off a prior must not come back as evidence against it.
        prior = None if prior is None else prior.clamp(-MAX_PRIOR_LLR, MAX_PRIOR_LLR)
        given = {"y": y, "h": h, "prior": prior, **noise, **self._live_points()}
        tensors = {name: torch.as_tensor(x) for name, x in given.items() if x is not None}

        def llr_and_status(**arrays: Any) -> tuple[Any, Any]:
            points = self._with_points(arrays)
            points = points if streams is None else points.of_streams(streams)
            arrays = {name: x for name, x in arrays.items() if not name.isdigit()}
            options = {"constellation": points, "detector": self._detector, "key": self._key}
            found = detect(**arrays, **options, soft=True)  # type: ignore[arg-type]
            return found.llr, found.status

        llr, status = through_jax(llr_and_status, tensors, self.device, self.precision == "double")
        if prior is None:
            return llr
        is_valid = (status != Status.NONFINITE_INPUT) & (status != Status.INVALID_NOISE)
        points = self._points if streams is None else self._points.of_streams(streams)
        is_sent = own_places(points, h.shape[-1])
        is_known = is_valid[..., None, None] & torch.tensor(is_sent, device=self.device)
        return torch.where(is_known, llr - prior, 0)

    def _search(
        self, streams: list[int], white: White, detector: Detector
    ) -> tuple[Float[torch.Tensor, "*batch"], Bool[torch.Tensor, "*batch"]]:
        """The costs of another detector's hard decisions, and whether they are proved the least."""

        def cost_and_proof(y: Any, h: Any, noise_var: Any, **live: Any) -> tuple[Any, Any]:
            points = self._with_points(live).of_streams(streams)
            found = detect_quietly(detector, check_inputs(y, h, noise_var, points))
            return found.cost, found.proved

        tensors = white._asdict() | self._live_points()
        return through_jax(cost_and_proof, tensors, self.device, self.precision == "double")

    def _energies(self, count: int) -> Float[torch.Tensor, " count"]:
        """Each stream's mean energy, with its gradient."""
        known = self._points.stream_moments(count)[1]
        energies = torch.tensor(known.tolist(), dtype=self.dtype, device=self.device)
        for place, points in self._live_points().items():
            own = int(place) if is_one_for_each_stream(self._constellation) else slice(None)
            energies[own] = (points.real**2 + points.imag**2).mean()
        return energies

    def _streams(self) -> list[Any]:
        given = self._constellation
        return list(given) if is_one_for_each_stream(given) else [given]

    def _live_points(self) -> dict[str, Complex[torch.Tensor, " points"]]:
        """By stream, the points that PyTorch holds. Training changes them between calls."""
        live = {}
        for place, given in enumerate(self._streams()):
            points = (
                given() if is_sionnas(given) and given.constellation_type == "custom" else given
            )
            if torch.is_tensor(points) and points.is_complex():
                checked_points(points)  # a gradient traces them, which hides their values
                live[str(place)] = points
        return live

    def _with_points(self, arrays: dict[str, Any]) -> Modulation:
        """The constellation, with any `_live_points` among these arrays."""
        if not any(map(str.isdigit, arrays)):
            return self._points
        streams = [arrays.get(str(place), given) for place, given in enumerate(self._streams())]
        return as_modulation(streams if is_one_for_each_stream(self._constellation) else streams[0])
