"""How a batch is cut into tiles, and the memory that those take."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmcmc as jm
from jaxmcmc.engine import platform
from jaxmcmc.engine.tiles import Footprint, Tiling

FOOTPRINTS = st.builds(Footprint, st.integers(0, 2**25), st.integers(64, 2**25), st.integers(1, 64))


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.sampled_from([1, 2, 3, 14, 70]), st.booleans()), max_size=3), FOOTPRINTS
)
def test_tiles_cover_the_batch_in_order_and_fit_the_memory(axes, footprint):
    shape = tuple(size for size, _ in axes)
    channel_axes = tuple(axis for axis, (_, changes) in enumerate(axes) if changes)
    tiling = Tiling.whole(shape, channel_axes).within(footprint, platform.CPU, is_eager=True)
    positions = tiling.positions(tiling.coordinates(np.arange(tiling.count)))
    tiles = np.broadcast_to(positions, (tiling.count, *tiling.lanes))
    np.testing.assert_array_equal(tiling.join(tiles), np.arange(math.prod(shape)).reshape(shape))
    assert np.sum(~tiling.is_padding(np.arange(tiling.count))) == math.prod(shape)
    used = tiling.channels * (footprint.per_channel + tiling.uses * footprint.per_problem)
    assert used <= platform.CPU.memory + footprint.per_channel


@settings(max_examples=200)
@given(st.integers(1000, 10**7), st.sampled_from([1, 14, 100, None]), FOOTPRINTS)
def test_on_a_cpu_every_large_batch_gets_the_same_tile(size, uses, footprint):
    def lanes(size):
        whole = Tiling.whole((-(-size // uses), uses), (0,)) if uses else Tiling.whole((size,), ())
        return whole.within(footprint, platform.CPU, is_eager=True).lanes

    assert lanes(size) == lanes(4096)


@settings(max_examples=200)
@given(st.integers(1, 10**6), st.sampled_from([1, 3, 14, 65, 100]), FOOTPRINTS)
def test_on_an_accelerator_padding_at_most_doubles_the_work(channels, uses, footprint):
    tiling = Tiling.whole((channels, uses), (0,)).within(footprint, platform.ACCELERATOR, True)
    assert tiling.count * math.prod(tiling.lanes) <= 2 * channels * uses


def test_on_an_accelerator_a_new_batch_size_rarely_needs_a_new_tile():
    wholes = (Tiling.whole((size,), (0,)) for size in range(1000, 70_000, 37))
    tiles = {whole.within(Footprint(0, 1000), platform.ACCELERATOR, True).lanes for whole in wholes}
    assert len(tiles) == 8  # one for each power of two


@pytest.mark.slow
def test_temporaries_stay_within_the_budget_with_a_covariance_for_each_problem():
    def detect(y, h, covariance):
        options = {"constellation": "16qam", "detector": jm.LMMSE(), "soft": True}
        return jm.detect(y, h, noise_cov=covariance, **options).llr

    inputs = (jax.ShapeDtypeStruct((4096, 128, *n), np.complex64) for n in [(), (2,), (128,)])
    used = jax.jit(detect).lower(*inputs).compile().memory_analysis().temp_size_in_bytes
    assert used <= 1.25 * platform.CPU.memory
