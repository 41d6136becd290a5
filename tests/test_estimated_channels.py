"""`OFDMDetector` adds the noise that the stated variances leave out, and no other."""

import numpy as np
import pytest

import jaxmcmc as jm

pytestmark = pytest.mark.sionna
torch, phy = pytest.importorskip("torch"), pytest.importorskip("sionna.phy")


def slots(rx, bits, no, association=((1,),), count=16):
    """Each transmitter has two streams, on channels that are known."""
    phy.config.seed, senders = 1, len(association)
    grid = phy.ofdm.ResourceGrid(4, 64, 30e3, num_tx=senders, num_streams_per_tx=2)
    streams = phy.mimo.StreamManagement(np.array(association), 2)
    sent = phy.mapping.BinarySource()([count, senders, 2, 256 * bits])
    x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", bits)(sent))
    h = phy.utils.complex_normal([count, senders, rx, senders, 2, 4, 64])
    return (grid, streams, f"{2**bits}qam"), phy.channel.ApplyOFDMChannel()(x, h, no), h


def added_noise(block, *inputs):
    measure, found = block._excess_noise, []
    block._excess_noise = lambda *args: found.append(measure(*args)) or found[-1]
    block(*inputs)
    return torch.cat(found)


@pytest.mark.parametrize(("rx", "no"), [(1, 0.05), (1, 1e-4), (4, 0.0), (4, 0.05), (4, 5.0)])
@pytest.mark.filterwarnings("ignore:the answers fit")
def test_right_variances_stay_as_they_are_even_for_a_weak_detector(rx, no):
    system, y, h = slots(rx, 4, no)
    assert not added_noise(jm.sionna.OFDMDetector(*system, jm.ZeroForcing()), y, h, 0, no).any()


@pytest.mark.parametrize(("rx", "association"), [(2, [[1]]), (4, [[1, 0], [0, 1]])])
def test_the_excess_is_what_was_left_out(rx, association):
    system, y, h = slots(rx, 4, 1e-3, association)
    y[0] = torch.nan
    with pytest.warns(RuntimeWarning, match="NONFINITE_INPUT"):
        added = added_noise(jm.sionna.OFDMDetector(*system, jm.LMMSE()), y, h, 0, 1e-4)
    added = added.reshape(len(association), -1)
    assert not added[:, 0].any()
    # Two antennas' worth of 256 elements give a slot's mean to 4.4%.
    np.testing.assert_allclose(added[:, 1:], 9e-4, atol=4.5 * 4.4e-5)


@pytest.mark.release
def test_an_estimators_interpolation_error_no_longer_loses_more_blocks_at_a_higher_snr():
    phy.config.seed = 1
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2]}
    grid = phy.ofdm.ResourceGrid(5, 64, 30e3, num_streams_per_tx=2, **pilots)
    length = 8 * int(grid.num_data_symbols)
    encoder = phy.fec.ldpc.LDPC5GEncoder(length * 3 // 4, length, num_bits_per_symbol=8)
    detector = jm.sionna.OFDMDetector(grid, phy.mimo.StreamManagement(np.ones([1, 1]), 2), "256qam")
    estimator = phy.ofdm.LSChannelEstimator(grid, interpolation_type="lin")
    profile = phy.channel.tr38901.TDL("A", 1e-6, 3.5e9, num_rx_ant=4, num_tx_ant=2)
    h = phy.channel.GenerateOFDMChannel(profile, grid, normalize_channel=True)(32)
    bits = phy.mapping.BinarySource()([32, 1, 2, encoder.k])
    x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 8)(encoder(bits)))

    def lost(no):
        y = phy.channel.ApplyOFDMChannel()(x, h, no)
        llr = detector(y, *estimator(y, no), no)
        return int((phy.fec.ldpc.LDPC5GDecoder(encoder)(llr) != bits).any(-1).sum())

    assert lost(1e-6) <= lost(1e-3) <= 4
