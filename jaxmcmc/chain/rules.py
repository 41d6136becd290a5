"""How a site picks its next level. The draw, the score and the exact rates all come from here.

A rule takes the logits of the site's levels given all other sites, and which level the site holds.
It returns the logits of the next level. A level that the site may not take has −∞ in both.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..engine.sums import log_softmax, total

ByLevel = Sequence[Any] | Array  # a list of arrays, or one with the levels on its first axis


def gibbs(logits: ByLevel, is_held: ByLevel) -> ByLevel:
    """The heat bath of Hassibi et al., Section III-A: a draw from the conditional itself."""
    return logits


def metropolis(logits: ByLevel, is_held: ByLevel) -> ByLevel:
    """Offer any other level, and accept it with the probability min(1, its odds)."""
    logits = (
        jnp.stack(jnp.broadcast_arrays(*logits))
        if isinstance(logits, list)
        else jnp.asarray(logits)
    )
    is_allowed, is_held = logits > -jnp.inf, jnp.asarray(is_held)
    is_held = is_allowed & jnp.expand_dims(is_held, range(is_held.ndim, logits.ndim))
    log_accept = jnp.minimum(logits - total(jnp.where(is_held, logits, 0))[None], 0)
    refused = total(jnp.where(is_allowed, -jnp.expm1(log_accept), 0))
    return jnp.where(is_held, jnp.log(jnp.maximum(refused, 1e-36))[None], log_accept)


Rule = Callable[[ByLevel, ByLevel], ByLevel]
BY_NAME: dict[str, Rule] = {"gibbs": gibbs, "metropolis": metropolis}


def flip_log_odds(rule: Rule, logit: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """For two levels, of which the other has this logit and the held one has zero."""
    stay, flip = rule([0, logit], [True, False])
    return flip - stay


def log_rates(rule: Rule, logits: Sequence[Array]) -> list[Array]:
    """ln P(next level), for the held level and then for the others, which have these logits."""
    if len(logits) == 1:
        log_odds = flip_log_odds(rule, logits[0])
        return [jax.nn.log_sigmoid(-log_odds), jax.nn.log_sigmoid(log_odds)]
    every = jnp.stack([jnp.zeros_like(logits[0]), *logits])
    return list(log_softmax(jnp.asarray(rule(every, jnp.arange(len(every)) == 0))))


def flip_score(rule: Rule, logit: Array, has_flipped: Array) -> Array:
    """∂ ln P(what happened) / ∂ ln β, for two levels. A logit is in proportion to β."""
    log_odds, slope = jax.jvp(lambda logit: flip_log_odds(rule, logit), (logit,), (logit,))
    sign = jnp.where(has_flipped, 1, -1).astype(logit.dtype)
    return sign * slope * jax.nn.sigmoid(-sign * log_odds)


def score(rule: Rule, logits: Float[Array, "levels ..."], is_held: Array, is_drawn: Array) -> Array:
    """`flip_score`, for any number of levels."""
    is_allowed = logits > -jnp.inf
    tangent = jnp.where(is_allowed, logits, 0)
    new, slopes = jax.jvp(lambda logits: jnp.asarray(rule(logits, is_held)), (logits,), (tangent,))
    return total(jnp.where(is_allowed, slopes * (is_drawn - jnp.exp(log_softmax(new))), 0))
