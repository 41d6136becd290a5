import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from scipy import integrate, stats

import jaxmcmc as jm
from jaxmcmc import channels

slow = pytest.mark.slow


class WithMean(channels.Channel):
    mean: float = 0.8
    gain: float = 1.0

    def sample(self, key, count):
        scattered = jax.random.normal(key, (count, 3, 2), jnp.complex64)
        return self.gain * (self.mean + (1 - self.mean**2) ** 0.5 * scattered)


class NearAndFar(channels.Kronecker):
    def sample(self, key, count):
        return super().sample(key, count) * jnp.sqrt(jnp.array([[[1.8, 0.2]]]))


class Declared(WithMean):
    def mean_gram(self):
        return [[1.0, self.mean**2], [self.mean**2, 1.0]]


@pytest.mark.parametrize(
    ("channel", "constellation"),
    [
        (channels.Kronecker(3, 2, 0.5, 0.9), [0, 1, 2]),
        (channels.Measured(np.arange(24).reshape(4, 3, 2)), [0, 5]),
        (channels.Rician(3, 2, 4, angles=[0.1, 0.3]), [0, 1]),
        pytest.param(WithMean(gain=0.1), [0, 1, 2, 3], marks=slow),
        (channels.Rician(3, 2, 4), [0, 1]),
        pytest.param(NearAndFar(3, 2), ("bpsk", jm.Constellation([3j, -1])), marks=slow),
    ],
)
def test_the_snr_holds(channel, constellation):
    sent = jax.device_get(channels.transmit(channel, 7, 50_000, constellation))
    signal = np.einsum("bij,bj->bi", sent.h, sent.symbols)
    truth.assert_mean(np.mean(np.abs(signal) ** 2, 1), 10**0.7 * sent.noise_var)
    truth.assert_mean(np.mean(np.abs(sent.y - signal) ** 2, 1), sent.noise_var)


@slow
def test_what_is_known_of_a_subclass_is_not_estimated():
    assert channels.transmit(WithMean(), 0, 1).noise_var == pytest.approx(2, rel=1e-6)
    power = channels.transmit(Declared(), 0, 1, [0, 1]).noise_var
    assert power == pytest.approx(1 + 0.8**2 / 2, rel=1e-6)


@slow
@pytest.mark.core
def test_a_subclass_has_one_snr_eagerly_and_under_jit():
    def noise_var(channel):
        return channels.transmit(channel, 0, 1, [0, 1]).noise_var

    def scans(program):
        return str(jax.make_jaxpr(program)()).count("scan")

    closed_over = jax.jit(lambda: noise_var(WithMean()))
    # The estimate is made once, so it adds no loop to those that JAX 0.10 has in drawing the noise.
    assert scans(closed_over) == scans(lambda: noise_var(channels.Gaussian(3, 2, complex=True)))
    for value in (closed_over(), jax.jit(noise_var)(WithMean())):
        assert value == pytest.approx(float(noise_var(WithMean())), rel=1e-5)


def test_a_subclass_may_close_over_a_traced_value():
    def noise_var(gain):
        class Amplified(channels.Channel):
            def sample(self, key, count):
                return gain * jnp.ones((count, 1, 1))

        return channels.transmit(Amplified(), 0, 1).noise_var

    assert jax.grad(noise_var)(3.0) == pytest.approx(6, rel=1e-3)


def test_kronecker_channels_have_their_correlations():
    h = np.asarray(channels.Kronecker(3, 2, 0.5, 0.9).sample(jax.random.key(0), 50_000))
    truth.assert_mean((h[:, 0, 1] * h[:, 2, 0].conj()).real, 0.5**2 * 0.9)


def test_a_rician_channel_has_its_line_of_sight_and_rices_distribution():
    angles, key = np.array([-0.4, 1.0]), jax.random.key(0)
    h = np.asarray(channels.Rician(3, 2, 4, angles).sample(key, 20_000))
    scattered = h - 0.8**0.5 * np.exp(1j * np.pi * np.outer(np.arange(3), np.sin(angles)))
    truth.assert_mean(np.abs(scattered.ravel()) ** 2, 0.2)

    h = np.asarray(channels.Rician(3, 2, 4).sample(key, 20_000))
    assert (
        stats.kstest(np.abs(h[:, 2, 1]), stats.rice(8**0.5, 0, 0.1**0.5).cdf).pvalue > truth.P_VALUE
    )
    over_the_sector = integrate.quad(lambda x: np.cos(np.pi * np.sin(x * np.pi / 3)), 0, 1)[0]
    truth.assert_mean((h[:, 1, 0] * h[:, 0, 0].conj()).real, 0.8 * over_the_sector)
    truth.assert_mean((h[:, 0, 0] * h[:, 0, 1].conj()).real, 0)


@slow
def test_ber_with_a_rician_factor_has_its_closed_form(cli):
    code, output, _ = cli("ber --tx 1 --snr 5 --detector zf --trials 100000 --rician 3 --out run")
    assert code == 0 and "Rician channels, K = 3" in output
    (row,) = jm.load_results("run").rows
    assert row["channel"] == "Rician(k_factor=3)"
    amplitude = stats.rice(6**0.5, 0, 8**-0.5)
    truth.assert_ber(row, amplitude.expect(lambda r: stats.norm.sf(r * (2 * 10**0.5) ** 0.5)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: channels.Rician(2, 2, -3), "not in dB"),
        (lambda: channels.Rician(2, 2, np.nan), "k_factor"),
        (lambda: channels.Rician(2, 2, 1, [0.1]), "each of the 2 streams"),
        (lambda: channels.Rician(2, 2, 1, [30, 60]), "in radians"),
        (lambda: channels.transmit(WithMean(gain=0.0), 0, 1), "finite mean energy above zero"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("flag", ["--correlation 0.5", "--field real", "--channels h.npy"])
def test_rician_goes_with_no_other_model(cli, flag):
    code, _, errors = cli(f"ber --rician 3 {flag}")
    assert code and "--rician" in errors
