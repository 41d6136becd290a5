"""The tuned sweeps walk the path of the plain NumPy sweep in docs/algorithms.md."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import jaxmcmc as jm
from jaxmcmc.chain.model import sweep_word
from jaxmcmc.engine import platform, random
from jaxmcmc.support.arrays import float64

PAGE = (Path(__file__).parents[2] / "docs/algorithms.md").read_text(encoding="utf-8")
exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], listing := {})
CHAINS, SWEEPS, ALPHA = 6, 4, 2.5


def random_numbers(sweep, sites, scan):
    """The sites and the uniform numbers of each problem's sweep, for the key 0."""
    seeds = random.chain_seeds(random.problem_seeds(jax.random.key(0), jnp.arange(CHAINS)), 1)
    word, step = sweep_word(seeds[:, 0], sweep)[:, None], jnp.arange(sites, dtype=jnp.int32)[None]
    drawn = random.below(random.derived_words(word, ~step), sites)
    order = drawn if scan == "random" else np.broadcast_to(step, drawn.shape)
    return np.asarray(order), np.asarray(random.uniform(random.derived_words(word, step), float))


def plain_path(sites, levels, scan):
    """Problems, their first states, and the last and the best state after each sweep."""
    y, h, variance, *_ = truth.draw(CHAINS, sites, sites, 8)
    start = np.random.default_rng(1).choice(np.array(levels, float), (CHAINS, sites))
    path = [np.stack([start, start], 1)]
    for sweep in range(SWEEPS):
        each = zip(y, h, path[-1], *random_numbers(sweep, sites, scan), strict=True)
        path.append(
            [
                listing["gibbs_sweep"](y, h, variance, ALPHA, levels, *states, order, uniforms)
                for y, h, states, order, uniforms in each
            ]
        )
    last, best = np.moveaxis(path[1:], 2, 0)
    assert (last != best).any() and (last[0] != last[-1]).any()
    return (y, h, variance), start, last, best


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "scan", "form"),
    [
        ([-1, 1], "sequential", "gram"),  # in blocks
        ([-3, -1, 1, 3], "sequential", "gram"),
        ([-1, 0, 2], "random", "gram"),  # in single updates
        ([-1, 1], "random", "residual"),
        ([-3, -1, 1, 3], "sequential", "ql"),
    ],
)
def test_a_step_visits_the_same_states(levels, scan, form):
    with float64():
        problem, start, last, best = plain_path(12, levels, scan)
        state = jm.chain.init(*problem, constellation=levels, symbols=start, scan=scan, form=form)
        for sweep in range(SWEEPS):
            state = jm.chain.step(state, ALPHA)
            np.testing.assert_array_equal(state.symbols, last[sweep])
            np.testing.assert_array_equal(state.best_symbols, best[sweep])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sites", "scan", "target"),
    [
        (67, "sequential", platform.CPU),  # in jumps
        (25, "random", platform.CPU),
        (20, "sequential", platform.ACCELERATOR),  # in an accelerator's blocks
    ],
)
def test_detect_finds_the_same_best_states(sites, scan, target, monkeypatch):
    monkeypatch.setattr(platform, "of", lambda device: target)
    with float64():
        problem, start, _, best = plain_path(sites, [-1, 1], scan)
        gibbs = jm.Gibbs(ALPHA, SWEEPS, scan=scan, init=start, record=True)
        found = jm.detect(*problem, detector=gibbs)
    np.testing.assert_array_equal(found.history.symbols, best.swapaxes(0, 1))
