"""One chunk of trials on one device: draw it, detect, and count the errors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from ..channels import Channel, Transmission, transmit, with_estimated_channel
from ..detection import Detection, detect_traced
from ..detectors.base import Detector
from ..model.inputs import check_inputs
from ..model.modulation import Modulation, own_places
from ..support.arrays import as_key, precise
from .own import OwnDetector

# An infinite LLR of the wrong sign would leave no mean, nor a JSON number.
_MAX_LOSS = 1e6


class Tally(NamedTuple):
    counts: UInt32[Array, "series counts"]  # as in `results.COUNTS`
    losses: Float[Array, "series 2"]  # the information that each vector lacks, and its square


def draw_chunk(
    channel: Channel,
    snr_db: Array,
    ticket: UInt32[Array, " 6"],
    points: Modulation,
    size: int,
    csi_error: float = 0.0,
) -> Transmission:
    sent = transmit(channel, snr_db, size, points, ticket[:2])
    if not csi_error:
        return sent
    key = jax.random.fold_in(as_key(ticket[:2]), 2**30)  # far from those that `transmit` splits
    return with_estimated_channel(sent, csi_error, points, key)


def count_chunk(
    detector: Detector | OwnDetector,
    sent: Transmission,
    ticket: UInt32[Array, " 6"],
    points: Modulation,
    ml_bound: bool = False,
    soft: bool = False,
) -> Tally:
    """The detector sees y, h and the noise variance; what was sent only scores its answer."""
    inputs = check_inputs(sent.y, sent.h, sent.noise_var, points)
    has_final = getattr(detector, "sweeps", None) in getattr(detector, "record", ())
    sent_cost = precise(inputs.cost)(sent.symbols) if ml_bound else None

    def score(found: Detection, positions: Int[Array, "a b"]) -> Tally:
        records = [] if found.history is None else [(found.history.bits, found.history.cost)]
        records += [] if has_final else [(found.bits[:, :, None], found.cost[:, :, None])]
        bits, cost = (jnp.concatenate(parts, 2) for parts in zip(*records, strict=True))
        wrong = bits != sent.bits[positions][:, :, None]
        errors = wrong.sum((-2, -1), dtype=jnp.uint32)
        doubtful = jnp.broadcast_to(found.status[..., None] != 0, errors.shape)
        counts = [errors, errors**2, wrong.any(-1).sum(-1), errors > 0, doubtful]
        if sent_cost is not None:
            counts.append((errors > 0) & (cost <= sent_cost[positions][:, :, None]))
        loss = jnp.zeros_like(cost)
        if found.llr is not None:
            loss += _loss(found.llr, sent.bits[positions], points)[:, :, None]
        tally = Tally(
            jnp.stack([c.astype(jnp.uint32) for c in counts], -1), jnp.stack([loss, loss**2], -1)
        )
        place = positions.astype(jnp.uint32)
        is_counted = ((ticket[4] <= place) & (place < ticket[5]))[..., None, None]
        return jax.tree.map(lambda x: jnp.where(is_counted, x, 0), tally)

    if isinstance(detector, OwnDetector):
        found = detector.detect(inputs, soft)
        each = score(*jax.tree.map(lambda x: x[None], (found, jnp.arange(inputs.size))))
    else:
        each = detect_traced(detector, inputs, as_key(ticket[2:4]), soft, score)
    # From [α, trial, record, column].
    return jax.tree.map(lambda x: x.sum(-3, dtype=x.dtype).reshape(-1, x.shape[-1]), each)


def _loss(
    llr: Float[Array, "a b tx bits"], bits: Int[Array, "a b tx bits"], points: Modulation
) -> Float[Array, "a b"]:
    """−log₂ of the probability that the LLRs give to the sent bits."""
    is_sent = own_places(points, llr.shape[-2])[None, None]
    each = jax.nn.softplus(jnp.where(bits == 1, -llr, llr)) / math.log(2)
    return jnp.where(is_sent, jnp.minimum(each, _MAX_LOSS), 0).sum((-2, -1))
