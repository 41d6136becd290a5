"""Each entry point runs a user's code as it is now, and compiles again only if that has changed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import jaxmcmc as jm
from jaxmcmc.engine.tracing import trace_of

slow = pytest.mark.slow
NOW = {"value": 0.0}
PROBLEM = truth.draw(4, 2, 2, 8).problem


class Lazy(jm.kernels.Kernel):
    def logits(self, target, x):
        return jax.nn.log_softmax(NOW["value"] * jax.nn.one_hot(x, len(target.levels)))

    def propose(self, key, target, prepared, x):
        return jax.random.categorical(key, self.logits(target, x))

    def log_proposal(self, target, prepared, x, new):
        return self.logits(target, x)[jnp.arange(len(x)), new].sum()


class Hot(jm.tuning.Temperature):
    factor: jax.Array

    def __call__(self, target):
        return self.factor * (1 + 5 * NOW["value"])


class Loud(jm.channels.Channel):
    def sample(self, key, count):
        return (1 + NOW["value"]) * jax.random.normal(key, (count, 2, 2))


class Stated(jm.channels.Channel):
    def sample(self, key, count):
        return jax.random.normal(key, (count, 2, 2))

    def mean_gram(self):
        return (1 + NOW["value"]) * np.eye(2)


def shifted(y, h, noise_var):
    return y + np.full(2, NOW["value"])[None]


def detect(detector, **options):
    return jm.detect(*PROBLEM, detector=detector, **options)


def simulate(detector="zf", **options):
    return jm.simulate(detector, 5, trials=300, tx=2, progress=False, **options).rows[0]


def stepped():
    state = jm.chain.init(np.tile(PROBLEM[0], (8, 1, 1)), *PROBLEM[1:], kernel=Lazy())
    return jm.chain.step(state, 9).symbols


def tuned(detector, **options):
    options |= {"steps": 2, "batch": 64, "trials": 10, "progress": False}
    return jm.tuning.tune(detector, 5, tx=2, **options).curve


HOT, LOUD = Hot(jnp.ones(())), Loud()
QUICK = {
    "function": lambda: detect(shifted).symbols,
    "closed form": lambda: jm.channels.transmit(Stated(), 5, 4).noise_var,
}
SLOW = {
    "function under jit": lambda: jax.jit(lambda: detect(shifted).symbols)(),
    "channel": lambda: jm.channels.transmit(LOUD, 5, 4).h,
    "channel's power": lambda: jm.channels.transmit(LOUD, 5, 4).noise_var,
    "mean_gram": LOUD.mean_gram,
    "kernel in a mix": lambda: detect(jm.MCMC(jm.kernels.Mix([Lazy()]), steps=20)).stats[
        "acceptance"
    ],
    "step": stepped,
    "simulate a function": lambda: simulate(shifted)["ber"],
    "matrix": lambda: jm.mixing.transition_matrix(*PROBLEM, 1, kernel=Lazy()),
    "couple": lambda: jm.mixing.couple(*PROBLEM, 9, kernel=Lazy(), lag=0).meeting_times,
    "objective": lambda: jm.tuning.optimum_probability(*PROBLEM, HOT),
    "tune a temperature": lambda: tuned(jm.Gibbs(HOT, 2)),
}


@pytest.mark.parametrize(
    "call",
    [pytest.param(f, id=n, marks=slow if n in SLOW else ()) for n, f in (QUICK | SLOW).items()],
)
def test_a_changed_global_is_seen(call, monkeypatch):
    before = np.asarray(call())
    with monkeypatch.context() as patch:
        patch.setitem(NOW, "value", 2.0)
        assert not np.array_equal(call(), before)
    np.testing.assert_array_equal(call(), before)


@slow
def test_a_loop_over_a_global_gives_each_values_closed_form():
    """BPSK over one path, whose gain the channel reads from the loop."""

    class Fixed(jm.channels.Channel):
        def sample(self, key, count):
            return jnp.full((count, 1, 1), gain)

        def mean_gram(self):
            return jnp.eye(1)

    for gain in (1.0, 0.5):
        (row,) = jm.simulate("zf", 6, channel=Fixed(), trials=8192, progress=False).rows
        truth.assert_ber(row, truth.stats.norm.sf(gain * 10**0.3))


def test_the_same_trace_compiles_nothing_again(caplog):
    for call in (QUICK["function"], QUICK["closed form"]):
        call()
        with jax.log_compiles():
            call()
    assert "Compiling" not in caplog.text


@pytest.mark.core
@pytest.mark.parametrize(
    "use",
    [
        lambda x, c: x * c,
        lambda x, c: x + np.full(1000, 1.0) * (1 + (np.arange(1000) == 500) * c),
        lambda x, c: jax.jit(lambda x: x + jnp.asarray(np.full(1000, c)))(x),
        lambda x, c: jax.lax.cond(x[0] > 0, lambda: x, lambda: jax.nn.relu(x) * c),
        lambda x, c: jax.lax.fori_loop(0, 3 + (c > 1), lambda _, x: 2 * x, x),
        lambda x, c: x - 2 * x if c > 1 else 2 * x - x,
    ],
)
def test_a_digest_follows_every_constant_and_nothing_else(use):
    one, same, other = (
        trace_of(functools.partial(use, c=c), np.full(1000, fill))
        for c, fill in ((1.0, 0.0), (1.0, 7.0), (1.000001, 0.0))
    )
    assert one == same != other and one.is_whole


def test_a_trace_that_calls_back_into_python_is_never_taken_for_another():
    def calling(x):
        return jax.pure_callback(lambda x: x, x, x)

    one, other = (trace_of(calling, np.ones(2, np.float32)) for _ in range(2))
    assert one != other and not one.is_whole
