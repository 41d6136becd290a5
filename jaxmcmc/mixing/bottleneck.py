"""The bottleneck ratio Φ: the least of Q(S, Sᶜ)/π(S) over sets of states with π(S) ≤ ½."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .analysis import MATRICES, ChainOptions, Size, analyse, exact_analysis
from .exact import Chain, Space, visits_before_mode

MAX_EXACT = 16  # states


def bottleneck_ratio(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[np.ndarray, "..."]:
    """The bottleneck ratio, by trying every set S of states, for up to 16 states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        Φ, the least Q(S, Sᶜ)/π(S) over sets with π(S) ≤ ½, `[...]`.
    """
    analysis = exact_analysis(y, h, noise_var, alpha, options)
    return analyse(_over_all_sets, _all_sets_of(analysis.space), analysis)


def bottleneck_upper_bound(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[np.ndarray, "..."]:
    """An upper bound on the bottleneck ratio Φ, for up to 8,192 states.

    It tries every single state, and the k states slowest to reach the optimum, for every k.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        The bound, `[...]`. A reversible chain's spectral gap is at most twice that.
    """
    return analyse(_over_slow_sets, MATRICES, exact_analysis(y, h, noise_var, alpha, options))


def cheeger_bounds(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Cheeger's bounds on the spectral gap, from the bottleneck ratio Φ, for up to 16 states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords, with the random scan; see `help(jm.mixing)`.

    Returns:
        The lower bound Φ²/2 and the upper bound 2Φ, each `[...]`.
    """
    analysis = exact_analysis(y, h, noise_var, alpha, options)
    if analysis.dynamics.is_sequential:
        raise ValueError("scan must be 'random', as Cheeger's bounds are for reversible chains")
    ratio = analyse(_over_all_sets, _all_sets_of(analysis.space), analysis)
    return ratio**2 / 2, 2 * ratio


def _all_sets_of(space: Space) -> Size:
    if space.size > MAX_EXACT:
        raise ValueError(
            f"the exact ratio would need all 2^({space.written_size}) sets of states; its limit is "
            f"{MAX_EXACT} states, which is N = 4 for BPSK. Use bottleneck_upper_bound"
        )
    return Size(axes=2, copies=2**space.size // 4 + 1, limit=MAX_EXACT)


def _over_all_sets(chain: Chain) -> Array:
    subsets = Space((2,) * chain.space.size)
    return _least_ratio(chain, subsets.digits(jnp.arange(1, subsets.size - 1))[None] == 1)


def _over_slow_sets(chain: Chain) -> Array:
    rank = jnp.argsort(jnp.argsort(-visits_before_mode(chain).sum(2)))
    slowest = rank[:, None] < jnp.arange(1, chain.space.size)[None, :, None]
    single = jnp.where(chain.stationary <= 0.5, chain.escape(), 1).min(1)
    return jnp.minimum(single, _least_ratio(chain, slowest))


def _least_ratio(chain: Chain, members: Bool[Array, "#batch sets states"]) -> Array:
    """Each cut is judged from its lighter side, within which π is normalized against underflow."""
    is_light = jnp.where(members, chain.stationary[:, None], 0).sum(-1, keepdims=True) <= 0.5
    inside = members == is_light
    weights = jax.nn.softmax(jnp.where(inside, -chain.potential[:, None], -jnp.inf))
    leaving = (~inside).astype(weights.dtype) @ chain.moves().mT
    return jnp.sum(weights * leaving, -1).min(1)
