"""Sionna's 5G LDPC code over our channels, with iterative detection and decoding."""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key, Shaped

from ..channels.transmission import Transmission, received_over, with_estimated_channel
from ..detectors.base import Detector
from ..detectors.detect import detect
from ..engine.programs import program
from ..model.modulation import Modulation, modulate, own_places
from ..simulation.experiment import Experiment
from ..support.arrays import precise
from ..support.checks import check_result
from .bridge import shared_gpu, torch

_DECODER_LLR = 20  # Sionna's decoder clips its input and its output there

# From what was received, a prior or None, and a key: extrinsic LLRs.
Extrinsic = Callable[[Transmission, Float[np.ndarray, "vectors tx bits"] | None, Array], Any]


class CodedLink:
    """A frame is the fewest vectors in which each stream sends whole blocks."""

    def __init__(
        self, experiment: Experiment, k: int, n: int, passes: int, coherence: int, iterations: int
    ) -> None:
        self._experiment, self._passes, points = experiment, passes, experiment.constellation
        widths, shape = points.widths(experiment.tx), experiment.real_shape
        if shape.vectors != 2**experiment.bits_per_vector:
            raise ValueError("a code needs constellations whose sizes are powers of two")
        if n % (width := math.gcd(*widths.tolist())) or not 0 < k < n:
            raise ValueError(
                f"the code's N must be more than its K, and a multiple of a symbol's {width} bits; "
                f"got {k}/{n}"
            )
        self.vectors = n // width
        self.coherence = min(coherence, self.vectors)
        check_result(16 * self.vectors * experiment.rx * experiment.tx, "antennas or coded bits")
        ldpc, device = importlib.import_module("sionna.phy.fec.ldpc"), shared_gpu()
        try:  # the standard's interleaver is for one width
            self._encoder = ldpc.LDPC5GEncoder(
                k, n, None if np.ptp(widths) else width, device=device
            )
        except ValueError as error:
            raise ValueError(
                f"5G has no LDPC code with {k} data bits in {n}. K and N are a block's lengths, as "
                f"in 512/1024, with K from 12 to 8448. Sionna says: {error}"
            ) from None
        decoder = functools.partial(
            ldpc.LDPC5GDecoder, self._encoder, num_iter=iterations, device=device
        )
        self._decide, self._decode = decoder(), decoder(hard_out=False, return_infobits=False)

        # Where each coded bit of a frame stands among its `[vectors, tx, bits]`.
        self._frame = self.vectors, experiment.tx, points.bits_per_symbol
        by_stream = np.arange(math.prod(self._frame)).reshape(self._frame).swapaxes(0, 1)
        is_sent = np.broadcast_to(own_places(points, experiment.tx)[:, None], by_stream.shape)
        self._places = by_stream[is_sent].reshape(-1, n)
        self.blocks = len(self._places)  # in a frame
        data_bits = k / n * experiment.bits_per_vector
        self.gain_db = 10 * math.log10(data_bits * (1 if experiment.noise_is_complex else 2))

    def model(
        self, detector: Detector | Extrinsic, wants_posterior: bool = False
    ) -> Callable[..., Any]:
        """For `simulate_link`. Sionna's MMSE-PIC does better with the decoder's posterior LLRs."""
        if isinstance(detector, Detector):
            detector = functools.partial(_extrinsic, detector, self._experiment.constellation)

        def model(
            frames: int, ebn0_db: float, key: Key[Array, ""]
        ) -> tuple[np.ndarray, np.ndarray]:
            send_key, *pass_keys = jax.random.split(key, 1 + self._passes)
            data, sent = self._send(frames, ebn0_db, send_key)
            prior, decided = None, []
            for pass_key in pass_keys:
                llr = np.asarray(detector(sent, prior, pass_key)).reshape(frames, -1)
                llr = llr[:, self._places].clip(-_DECODER_LLR, _DECODER_LLR)
                decided.append(_call(self._decide, llr) == 1)
                if len(decided) < self._passes:
                    posterior = _call(self._decode, llr)
                    prior = self._by_vector(posterior if wants_posterior else posterior - llr)
            return data, np.stack(decided)

        return model

    def _send(
        self, frames: int, ebn0_db: float, key: Key[Array, ""]
    ) -> tuple[Bool[np.ndarray, "frames blocks k"], Transmission]:
        experiment, shape = self._experiment, (frames, self.blocks, self._encoder.k)
        data = np.random.default_rng(np.asarray(jax.random.key_data(key))).random(shape) < 0.5
        bits = self._by_vector(_call(self._encoder, data)).astype(np.int32)
        system = experiment.channel, experiment.constellation, experiment.csi_error
        return data, _transmit(
            *system, frames, self.coherence, np.array(ebn0_db + self.gain_db), bits, key
        )

    def _by_vector(
        self, blocks: Shaped[np.ndarray, "frames blocks n"]
    ) -> Shaped[np.ndarray, "vectors tx bits"]:
        placed = np.zeros((len(blocks), math.prod(self._frame)), blocks.dtype)
        placed[:, self._places] = blocks
        return placed.reshape(-1, *self._frame[1:])


def _call(block: Any, values: np.ndarray) -> np.ndarray:
    tensor = torch.tensor(values, dtype=block.dtype, device=block.device)
    return block(tensor).cpu().numpy()


def _extrinsic(
    detector: Detector, points: Modulation, sent: Transmission, prior: Any, key: Key[Array, ""]
) -> Float[np.ndarray, "vectors tx bits"]:
    options: dict[str, Any] = {"constellation": points, "detector": detector, "key": key}
    llr = np.asarray(detect(sent.y, sent.h, sent.noise_var, **options, soft=True, prior=prior).llr)
    return llr if prior is None else llr - prior


@program
@precise
def _transmit(
    channel: Any,
    points: Modulation,
    csi_error: float,
    frames: int,
    coherence: int,
    snr_db: Array,
    bits: Int[Array, "vectors tx bits"],
    key: Key[Array, ""],
) -> Transmission:
    """Vectors that share a channel share its estimate too."""
    channel_key, noise_key, estimate_key = jax.random.split(key, 3)
    which = np.arange(len(bits) // frames) // coherence
    h = channel.sample(channel_key, frames * (count := int(which[-1]) + 1))
    which = (count * np.arange(frames)[:, None] + which).ravel()
    symbols = modulate(bits, points)
    y, noise_var = received_over(channel, h[which], symbols, snr_db, points, noise_key)
    sent = Transmission(y, h, noise_var, symbols, bits)
    sent = with_estimated_channel(sent, csi_error, points, estimate_key) if csi_error else sent
    return Transmission(y, sent.h[which], sent.noise_var, symbols, bits)
