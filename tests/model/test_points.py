"""A caller's own points: their labels, their checks, and which of them are a square QAM."""

import jax
import numpy as np
import pytest
import truth

import jaxmcmc as jm
from jaxmcmc.model.modulation import as_modulation, on_grid_if_possible
from jaxmcmc.model.table import Relabelled

QAM = truth.alphabet("16qam")[0]
# Counted down each column from the top left, with no Gray code, as by MATLAB's qammod(…, "bin").
BINARY_QAM = (np.arange(-3, 4, 2)[:, None] - 1j * np.arange(-3, 4, 2)).ravel()
SHUFFLED_QAM = np.random.default_rng(0).permutation(QAM)


def test_psk_has_the_labels_of_matlabs_pskmod():
    eighths = np.angle(jm.Constellation("8psk").points) / (np.pi / 4) % 8
    np.testing.assert_allclose(eighths, [0, 1, 3, 2, 7, 6, 4, 5], atol=1e-12)


@pytest.mark.parametrize("name", ["bpsk", "8pam", "64qam", "32psk"])
def test_a_name_gives_its_points_in_the_order_of_their_labels(name):
    np.testing.assert_allclose(jm.Constellation(name).points, truth.alphabet(name)[0], atol=1e-12)


@pytest.mark.parametrize(("width", "is_complex"), [(1, True), (3, False), (8, True)])
def test_point_k_has_the_bits_of_k_and_is_used_as_given(width, is_complex):
    points, labels = truth.alphabet(truth.gaussian(np.random.default_rng(0), 2**width, is_complex))
    symbols = jax.jit(jm.modulate)(labels, jm.Constellation(5 * points))
    np.testing.assert_allclose(symbols, 5 * points, 1e-6)


def test_plain_levels_are_labelled_from_the_top_and_a_constellation_as_given():
    assert jm.modulate([[0], [1]], [0, 1]).tolist() == [1, 0]
    assert jm.modulate([[0], [1]], jm.Constellation([0, 1])).tolist() == [0, 1]
    assert jm.modulate([[0], [1]], [1j, 2]).tolist() == [1j, 2]


def test_each_stream_may_have_points_of_its_own():
    streams = "8psk", jm.Constellation([3, -1]), "qpsk", np.array([1j, 2, 0, -1])
    symbols = jm.modulate([[0, 1, 1], [1, 0, 0], [1, 0, 0], [0, 1, 0]], streams)
    np.testing.assert_allclose(symbols, [1j, -1, (-1 + 1j) / 2**0.5, 2], atol=1e-6)
    with pytest.raises(ValueError, match="one for each of the 3 streams"):
        jm.modulate(np.zeros((3, 3)), streams)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([1, 2, 3], "power of two from 2 to 256; got 3"),
        ([1j], "power of two from 2 to 256; got 1"),
        (np.arange(512), "got 512"),
        ("1024qam", "got 1024"),
        ([0, 1j, 2, 1j], "points 1 and 3 are both"),
        ([0.0, -0.0], "points 0 and 1 are both"),
        ([0, np.nan], "point 1 is nan"),
        ([complex(0, np.inf), 0], "point 0 is"),
        (np.eye(4)[:, :2], r"points @ \[1, 1j\]"),
        ([0, 1e-30], "Move the scale into h"),
        (["a", "b"], "must hold numbers"),
    ],
)
def test_bad_points_are_refused_with_the_cause(points, message):
    with pytest.raises(ValueError, match=message):
        jm.Constellation(points)


def test_points_are_checked_again_after_an_optimizer_has_moved_them():
    collapsed = jax.tree.map(np.zeros_like, jm.Constellation("8psk"))
    with pytest.raises(ValueError, match="must be distinct"):
        jm.detect([1.0], [[1.0]], 0.1, constellation=collapsed)


@pytest.mark.parametrize(
    ("points", "hard", "soft"),
    [
        (QAM, True, True),
        (np.complex64(0.3 * BINARY_QAM), True, True),
        (SHUFFLED_QAM, True, False),
        (QAM + 1e-9, False, False),
        (QAM * np.exp(0.1j), False, False),
        (truth.apsk16(), False, False),
    ],
)
def test_only_a_square_qam_goes_on_the_grid(points, hard, soft):
    forms = [on_grid_if_possible(as_modulation(points), labels) for labels in (False, True)]
    assert [isinstance(form, Relabelled) for form in forms] == [hard, soft]


@pytest.mark.slow
@pytest.mark.parametrize("points", [BINARY_QAM, SHUFFLED_QAM], ids=["binary", "shuffled"])
def test_a_square_qam_in_another_order_keeps_its_own_labels(points):
    drawn = truth.draw(64, 2, 2, 14, points)
    prior = np.random.default_rng(0).normal(size=drawn.bits.shape)
    options = {"constellation": points, "detector": jm.Exhaustive()}
    soft = jm.detect(*drawn.problem, soft=True, prior=prior, **options)
    np.testing.assert_allclose(soft.llr, truth.exact_llr(*drawn.problem, points, prior), 1e-3, 1e-3)

    hard, (vectors, costs) = (
        jm.detect(*drawn.problem, **options),
        truth.all_costs(*drawn[:2], points),
    )
    np.testing.assert_array_equal(hard.symbols, np.complex64(points)[vectors[costs.argmin(1)]])
    np.testing.assert_array_equal(hard.bits, truth.alphabet(points)[1][vectors[costs.argmin(1)]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel",
    [
        jm.channels.Gaussian(3, 2, True),
        jm.channels.Kronecker(3, 2, 0.3, [[1.5, 0.6j], [-0.6j, 0.5]]),
        jm.channels.Measured([[[1, 2j], [1, 1j], [0.5, -1]]]),
    ],
    ids=["Gaussian", "Kronecker", "Measured"],
)
def test_the_snr_holds_for_points_of_any_mean_and_energy(channel):
    streams = np.array([0, 3j]), np.array([1, 2, 1 + 1j, 4])
    sent = jm.channels.transmit(channel, 10, 20_000, streams)
    signal = np.einsum("brt,bt->br", sent.h, sent.symbols)
    truth.assert_mean(np.mean(np.abs(signal) ** 2, 1), 10 * float(sent.noise_var))
    np.testing.assert_array_equal(jm.modulate(sent.bits, streams), sent.symbols)
