"""The default detector's soft output: what the searches found, and EP's marginals for the rest."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..engine.autodiff import LOG_ZERO, saved_for_backward
from ..engine.lanes import materialized
from ..engine.sums import log_softmax, logaddexp, maximum, minimum, total
from ..model.problem import Problem
from .candidates import CandidateList
from .counter_hypotheses import CounterHypotheses, are_searched
from .soft_output import WeightedList, log_weight_change
from .thresholds import Thresholds

Logits = Float[Array, "levels sites *lanes"]


def share_of_ep(
    problem: Problem,
    found: CandidateList,
    log_weights: Float[Array, "k *lanes"],
    counter: CounterHypotheses | None,
    thresholds: Thresholds,
) -> Float[Array, "*lanes"]:
    least, most = thresholds.ep_share
    if counter is None:
        return jnp.clip(found.missing_mass, least, most)
    # Those make up for a failed search, so EP is left to stand for a broad posterior.
    last = minimum(log_weights) - jnp.maximum(maximum(counter.log_weights[0]), 0)
    log_allowed = -total(maximum(log_softmax(jnp.maximum(problem.log_prior, LOG_ZERO))))
    log_unlisted = jnp.maximum(log_allowed, math.log(thresholds.unlisted_per_last))
    if_broad = lax.logistic(last + jnp.broadcast_to(log_unlisted, last.shape))
    return jnp.minimum(jnp.minimum(found.missing_mass, if_broad), most)


class Mixture(NamedTuple):
    """Likelihoods of the form (1 − ep_share)·the searches' + ep_share·EP's, times the prior."""

    listed: WeightedList
    counter_hypotheses: CounterHypotheses | None
    ep_share: Float[Array, "*lanes"]

    @staticmethod
    def ep_alone(problem: Problem, length: int, thresholds: Thresholds) -> "Mixture":
        real, counter = problem.real_dtype, None
        x = jnp.zeros((problem.sites, length, *problem.lanes), problem.y.dtype)
        logits = jnp.zeros((len(problem.levels), problem.sites, *problem.lanes), real)
        empty = WeightedList(x, jnp.zeros_like(x[0], real), logits)
        if are_searched(problem.shape, thresholds):
            counter = CounterHypotheses.none(problem, thresholds)
        return Mixture(empty, counter, jnp.ones(problem.lanes, real))

    def logits(self, problem: Problem, ep_log_marginals: Logits) -> Logits:
        searched, share = self.listed.logits, lax.stop_gradient(self.ep_share)[None, None]
        if self.counter_hypotheses is not None:
            searched = jnp.maximum(searched, self.counter_hypotheses.logits(problem))
        log_shares = materialized(jnp.log1p(-share)), materialized(jnp.log(share))

        def mixed(searched: Array, by_ep: Array) -> Array:
            return logaddexp(log_shares[0] + searched, log_shares[1] + by_ep)

        if not problem.has_prior:
            return mixed(searched, ep_log_marginals)
        # After the prior, even a small share of EP's would decide every bit that the prior settles.
        log_prior = jnp.maximum(problem.log_prior, LOG_ZERO)
        is_barred = problem.shape.is_barred[..., *[None] * len(problem.lanes)]

        def likelihood(posterior: Array) -> Array:
            return log_softmax(jnp.where(is_barred, LOG_ZERO, posterior - log_prior))

        return mixed(likelihood(searched), likelihood(ep_log_marginals)) + log_prior

    def differentiable_logits(self, problem: Problem, ep_log_marginals: Logits) -> Logits:
        """`logits`, with derivatives that hold the vectors and EP's share fixed."""
        logits = jnp.maximum(self.listed.differentiable_logits(problem), LOG_ZERO)
        listed, counter, share = saved_for_backward(self)
        if counter is not None:
            x = jnp.concatenate([listed.x, counter.vectors(lax.stop_gradient(problem))], 1)
            in_list, others = jnp.split(log_weight_change(problem, x), [listed.x.shape[1]])
            others -= jnp.sum(jnp.exp(listed.log_weights) * in_list, 0)[None]
            moved = counter.log_weights + others.reshape(counter.log_weights.shape)
            counter = counter._replace(log_weights=moved)
        mixture = Mixture(listed._replace(logits=logits), counter, share)
        return mixture.logits(problem, jnp.maximum(ep_log_marginals, LOG_ZERO))
