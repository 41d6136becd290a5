"""Work for only some lanes, and maps over lanes, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmcmc.engine import platform
from jaxmcmc.engine.gathering import search_where_needed, where_needed
from jaxmcmc.engine.regroup import per_lane, with_chains

LANES, GROUP = (3, 7), 4
OWN = np.arange(42.0).reshape(2, *LANES)
PER_CHANNEL, SHARED = 100 * np.arange(7.0)[None], np.full((1, 1), 1000.0)


def gathered(is_needed, function, *inputs):
    with platform.assume(platform.CPU):
        inputs, otherwise = jax.tree.map(jnp.asarray, (inputs, -OWN))
        strands = platform.CPU.paths // GROUP
        return where_needed(is_needed, function, inputs, otherwise, paths=1, strands=strands)


@jax.jit
def sums(is_needed):
    def add(own, per_channel, shared):
        assert (own.shape, shared.shape) == ((2, GROUP), (1,))
        return own + (per_channel + shared)[None]

    return gathered(is_needed, add, OWN, PER_CHANNEL, SHARED)


@pytest.mark.core
@given(st.lists(st.booleans(), min_size=21, max_size=21))
def test_each_lane_gets_its_own_result_or_keeps_what_it_had(flags):
    is_needed = np.reshape(flags, LANES)
    expected = np.where(is_needed, OWN + PER_CHANNEL + SHARED, -OWN)
    np.testing.assert_array_equal(sums(is_needed), expected)


@pytest.mark.parametrize(("is_needed", "expected"), [(True, [2, 4]), (False, [0, 0])])
def test_a_problem_without_lanes_gets_one(is_needed, expected):
    def double(x):
        assert x.shape == (2, 1)
        return 2 * x

    with platform.assume(platform.CPU):
        found = where_needed(
            jnp.array(is_needed), double, (jnp.arange(1, 3),), jnp.zeros(2, int), paths=1
        )
    assert found.tolist() == expected


def test_only_the_problems_in_need_are_worked_on_and_in_full_groups():
    groups = []

    def note(own):
        jax.debug.callback(lambda own: groups.append(own[0].tolist()), own, ordered=True)
        return own

    run = jax.jit(lambda is_needed: gathered(is_needed, note, OWN))
    jax.block_until_ready([run(OWN[0] < 0), run(OWN[0] % 4 == 1)])
    jax.effects_barrier()
    assert groups == [[1, 5, 9, 13], [17, 0, 0, 0]]


@pytest.mark.core
@pytest.mark.parametrize("target", [platform.CPU, platform.ACCELERATOR], ids=["cpu", "accelerator"])
def test_a_search_gets_its_own_lanes_under_vmap_too(target):
    def lower(memory, is_needed, x, floor):
        assert memory.shape == is_needed.shape == x.shape == (1 if target.is_serial else GROUP,)
        return jnp.where(is_needed, x - floor, jnp.nan), memory

    def run(x, floor):
        with platform.assume(target):
            options = {"paths": target.paths // GROUP, "scratch": jnp.zeros}
            return search_where_needed(x > floor, lower, (floor,), x, **options)

    x, floor = OWN[1, 0], np.array([[4.0], [24.0], [30.0]])
    found = jax.jit(jax.vmap(run, (None, 0)))(x, floor)
    np.testing.assert_array_equal(found, np.where(x > floor, x - floor, x))


@pytest.mark.core
@pytest.mark.parametrize("target", [platform.CPU, platform.ACCELERATOR], ids=["cpu", "accelerator"])
def test_a_map_gives_each_problem_and_chain_its_own_arrays_and_the_shared_ones(target):
    chains = np.arange(32.0).reshape(-1, 1, 1) * OWN[0]

    def of_problem(own, per_channel, shared):
        assert (own.shape, per_channel.shape, shared.shape) == ((2,), (), ())
        return own + per_channel + shared

    @jax.jit
    def run(own, per_channel, shared, chains):
        with platform.assume(target):
            by_problem = per_lane(of_problem, 2, own, per_channel, shared)
            return by_problem, with_chains(jnp.subtract, LANES, per_channel, chains)

    by_problem, by_chain = run(OWN, PER_CHANNEL, SHARED, chains)
    np.testing.assert_array_equal(by_problem, OWN + PER_CHANNEL + SHARED)
    np.testing.assert_array_equal(by_chain, PER_CHANNEL - chains)
