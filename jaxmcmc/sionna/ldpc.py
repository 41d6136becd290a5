"""Sionna's 5G LDPC code over our channels, with iterative detection and decoding."""

import functools
import importlib
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key, Shaped

from ..chain.sampler import Sampler
from ..channels.transmission import Transmission, received_over, with_estimated_channel
from ..detectors.detect import detect
from ..detectors.function import FunctionDetector, is_function
from ..detectors.mcmc import MCMC
from ..engine.programs import program
from ..model.modulation import Modulation, modulate, own_places
from ..simulation.experiment import Experiment
from ..simulation.models import MAX_PASSES, KnownLink
from ..support.arrays import as_key, precise
from ..support.checks import check_result, whole_number
from .bridge import shared_gpu, torch

_DECODER_LLR = 20  # Sionna's decoder clips its input and its output there
_TRIAL_BLOCKS = 4

_Llrs = Float[np.ndarray, "vectors tx bits"]


class LDPCLink(KnownLink):
    """A model for `jm.simulate_link`: each stream sends its own blocks of the 5G LDPC code.

    An entry of a batch is a frame, the fewest vectors in which each stream sends whole blocks.
    Sionna has the rates k/n from 1/5 to 0.95, and for k above 3,824, from 1/3. 5G itself reaches
    lower ones by repeating bits. A code that the decoder fails on without noise is refused.

    Args:
        detector: One that gives LLRs, as for `jm.simulate`: a name, a detector or a function. A
            sampler stands for `jm.MCMC(sampler)`. For several passes, a function takes `prior`,
            and its LLRs include that.
        k: A block's data bits, from 12 to 8,448.
        n: Its coded bits, a multiple of a symbol's.
        channel: As for `jm.simulate`, and so are the next four.
        tx: The streams of the default channel.
        rx: Its receive antennas.
        constellation: Its size must be a power of two.
        csi_error: The variance of each entry's error in the h that the detector sees.
        passes: Of detection and decoding, up to 100. After each, the decoder's extrinsic LLRs are
            the detector's prior.
        coherence: The vectors in a row that share a channel. A frame's or more give block fading.
        decoder_iterations: Of belief propagation, in each pass.
    """

    def __init__(
        self,
        detector: Any,
        k: int,
        n: int,
        *,
        channel: Any = None,
        tx: int | None = None,
        rx: int | None = None,
        constellation: Any = "bpsk",
        csi_error: float = 0.0,
        passes: int = 1,
        coherence: int = 1,
        decoder_iterations: int = 20,
    ) -> None:
        self.passes = whole_number("passes", passes, 1, MAX_PASSES)
        k, n = whole_number("k", k), whole_number("n", n)
        detector = MCMC(detector) if isinstance(detector, Sampler) else detector
        self._given = [detector], channel, rx, tx, constellation, 0, csi_error
        self.renew()
        (entry,) = self.experiment.entries
        if not entry.has_llr:
            raise ValueError(f"a decoder needs LLRs, so {entry.label!r} must return (symbols, llr)")
        if entry.detector.variants is not None:
            raise ValueError("detector must have one alpha; make a link for each")
        self._detector = detector if is_function(detector) else entry.detector

        points, tx = self.experiment.constellation, self.experiment.tx
        widths = points.widths(tx)
        if self.experiment.real_shape.vectors != 2**self.experiment.bits_per_vector:
            raise ValueError("a code needs constellations whose sizes are powers of two")
        if n % (width := math.gcd(*widths.tolist())) or k >= n:
            raise ValueError(
                f"the code's N must be more than its K, and a multiple of a symbol's {width} bits; "
                f"got {k}/{n}"
            )
        self.vectors = n // width
        check_result(16 * self.vectors * self.experiment.rx * tx, "antennas or coded bits")
        self.code = {
            "k": k,
            "n": n,
            "coherence": min(whole_number("coherence", coherence), self.vectors),
            "decoder_iterations": whole_number("decoder_iterations", decoder_iterations),
        }
        # The standard's interleaver is for one width.
        self._encoder, self._decide, self._decode = _codec(
            self.code, None if np.ptp(widths) else width
        )

        # Where each coded bit of a frame stands among its `[vectors, tx, bits]`.
        self._frame = self.vectors, tx, points.bits_per_symbol
        by_stream = np.arange(math.prod(self._frame)).reshape(self._frame).swapaxes(0, 1)
        is_sent = np.broadcast_to(own_places(points, tx)[:, None], by_stream.shape)
        self._places = by_stream[is_sent].reshape(-1, n)
        self.blocks = len(self._places)

    def renew(self) -> None:
        self.experiment = Experiment.checked(*self._given, soft=True, has_prior=self.passes > 1)

    def __call__(
        self, batch_size: int, ebn0_db: float, key: Any
    ) -> tuple[Bool[np.ndarray, "frames blocks k"], Bool[np.ndarray, "passes frames blocks k"]]:
        """Send and decode one batch.

        Args:
            batch_size: The frames.
            ebn0_db: The energy per data bit over N0, in dB.
            key: A JAX key or an integer seed.

        Returns:
            The data bits, `[frames, blocks, k]`, and the decisions after each pass,
            `[passes, frames, blocks, k]`.
        """
        frames = whole_number("batch_size", batch_size)
        check_result(16 * frames * self.vectors * self.experiment.rx * self.experiment.tx, "frames")
        send_key, *pass_keys = jax.random.split(as_key(key), 1 + self.passes)
        data, sent = self._send(frames, ebn0_db, send_key)
        prior, decided = None, []
        if self.passes > 1 and isinstance(self.experiment.entries[0].detector, FunctionDetector):
            prior = np.zeros((len(sent.y), *self._frame[1:]), np.float32)  # it may have no default
        for pass_key in pass_keys:
            llr = self._extrinsic(sent.y, sent.h, sent.noise_var, prior, pass_key)
            llr = llr.reshape(frames, -1)[:, self._places].clip(-_DECODER_LLR, _DECODER_LLR)
            decided.append(_call(self._decide, llr) == 1)
            if len(decided) < self.passes:
                prior = self._by_vector(self._feedback(llr))
        return data, np.stack(decided)

    def _send(
        self, frames: int, ebn0_db: float, key: Key[Array, ""]
    ) -> tuple[Bool[np.ndarray, "frames blocks k"], Transmission]:
        experiment, code = self.experiment, self.code
        shape = frames, self.blocks, code["k"]
        data = np.random.default_rng(np.asarray(jax.random.key_data(key))).random(shape) < 0.5
        bits = self._by_vector(_call(self._encoder, data)).astype(np.int32)
        system = experiment.channel, experiment.constellation, experiment.csi_error
        snr_db = np.array(ebn0_db + self.gain_db)
        return data, _transmit(*system, frames, code["coherence"], snr_db, bits, key)

    def _extrinsic(
        self, y: Array, h: Array, noise_var: Array, prior: _Llrs | None, key: Key[Array, ""]
    ) -> _Llrs:
        options: dict[str, Any] = {"detector": self._detector, "key": key, "prior": prior}
        found = detect(
            y, h, noise_var, constellation=self.experiment.constellation, soft=True, **options
        )
        llr = np.asarray(found.llr)
        return llr if prior is None else llr - prior

    def _feedback(self, llr: Float[np.ndarray, "frames blocks n"]) -> np.ndarray:
        return _call(self._decode, llr) - llr

    def _by_vector(
        self, blocks: Shaped[np.ndarray, "frames blocks n"]
    ) -> Shaped[np.ndarray, "vectors tx bits"]:
        placed = np.zeros((len(blocks), math.prod(self._frame)), blocks.dtype)
        placed[:, self._places] = blocks
        return placed.reshape(-1, *self._frame[1:])


def _codec(code: dict[str, int], bits_per_symbol: int | None) -> tuple[Any, Any, Any]:
    """The encoder, a decoder for the data bits, and one for the coded bits' LLRs."""
    ldpc, device = importlib.import_module("sionna.phy.fec.ldpc"), shared_gpu()
    try:
        encoder = ldpc.LDPC5GEncoder(code["k"], code["n"], bits_per_symbol, device=device)
    except ValueError as error:
        raise ValueError(
            f"Sionna has no LDPC code with {code['k']} data bits in {code['n']}. K and N are a "
            "block's lengths, as in 512/1024. It takes K from 12 to 8448, at a rate from 1/5 to "
            f"0.95, or from 1/3 if K is above 3824. It says: {error}"
        ) from None
    decoder = functools.partial(
        ldpc.LDPC5GDecoder, encoder, num_iter=code["decoder_iterations"], device=device
    )
    decide, data = decoder(), np.random.default_rng(0).random((_TRIAL_BLOCKS, code["k"])) < 0.5
    if np.any(_call(decide, _DECODER_LLR * (2 * _call(encoder, data) - 1)) != data):
        raise ValueError(
            f"{code['decoder_iterations']} decoder iterations do not recover the punctured bits of "
            f"the code {code['k']}/{code['n']}, even without noise. Take a lower rate, a longer "
            "block or more iterations"
        )
    return encoder, decide, decoder(hard_out=False, return_infobits=False)


def _call(block: Any, values: np.ndarray) -> np.ndarray:
    tensor = torch.tensor(values, dtype=block.dtype, device=block.device)
    return block(tensor).cpu().numpy()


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
