"""Kernels as a user would write them."""

import jax
import jax.numpy as jnp

import jaxmcmc as jm


class Resample(jm.kernels.Kernel):
    """Each site is redrawn from one table, with its own level favoured."""

    loyalty: jax.Array

    def logits(self, target, x):
        return self.loyalty * jax.nn.one_hot(x, len(target.levels))

    def propose(self, key, target, prepared, x):
        return jax.random.categorical(key, self.logits(target, x))

    def log_proposal(self, target, prepared, x, new):
        return jax.nn.log_softmax(self.logits(target, x))[jnp.arange(len(x)), new].sum()


class AroundLeastSquares(jm.kernels.Kernel):
    """It ignores the state, calls LAPACK, and prepares for one α."""

    def prepare(self, target):
        gram = target.h.conj().T @ target.h + jnp.eye(target.h.shape[1])
        centre = jnp.linalg.solve(gram, target.h.conj().T @ target.y)
        return jax.nn.log_softmax(-(abs(centre[:, None] - target.levels[None]) ** 2) / target.alpha)

    def propose(self, key, target, prepared, x):
        return jax.random.categorical(key, prepared)

    def log_proposal(self, target, prepared, x, new):
        return prepared[jnp.arange(len(x)), new].sum()


class ByColumns(jm.tuning.Temperature):
    factor: jax.Array

    def __call__(self, target):
        return self.factor * jnp.linalg.norm(target.h, axis=0).min()


RESAMPLE = Resample(jnp.array(1.0))
