"""What both blocks do: `detect` on tensors, with extrinsic LLRs."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Bool, Complex, Float

from ..detection import checked_detector, detect, detect_quietly
from ..detectors.base import Detector
from ..engine.whitening import MAX_PRIOR_LLR
from ..model.constellation import checked_points
from ..model.inputs import check_inputs
from ..model.modulation import (
    Modulation,
    as_modulation,
    is_one_for_each_stream,
    is_sionnas,
    own_places,
)
from ..model.status import Status
from ..support.arrays import as_key
from .bridge import Block, through_jax, torch
from .whitening import White


class SoftBlock(Block):
    def __init__(
        self,
        constellation: Any,
        detector: Detector | Callable[..., Any] | None,
        key: Any,
        precision: str | None,
        device: str | None,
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
        if not any(map(str.isdigit, arrays)):
            return self._points
        streams = [arrays.get(str(place), given) for place, given in enumerate(self._streams())]
        return as_modulation(streams if is_one_for_each_stream(self._constellation) else streams[0])
