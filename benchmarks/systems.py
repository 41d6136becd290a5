"""The systems that are measured, their draws, and scores of the answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmcmc as jm

seed = 0  # of the run, which the harness sets


def _rings(*rings):
    return np.hstack([r * np.exp(1j * np.pi * (2 * np.arange(n) + 1) / n) for r, n in rings])


def _cross(side):
    odd = np.arange(1 - side, side, 2)
    square = (odd[:, None] + 1j * odd).ravel()
    return square[np.minimum(np.abs(square.real), np.abs(square.imag)) < 2 * side / 3]


OWN_POINTS = {
    "16-APSK": _rings((2.85, 12), (1, 4)),  # the radii of DVB-S2 at rate 3/4
    "32-cross": _cross(6),
    "256-APSK": _rings(*((ring + 0.5, 16 * ring + 8) for ring in range(4)), (4.5, 128)),
    "16 random points": np.random.default_rng(0).normal(size=(16, 2)) @ [1, 1j],
    "4 real points": np.array([0.0, 1, 2.5, 4]),
}


class Altered(jm.channels.Channel):
    """Gaussian channels after a change that keeps their mean power."""

    white: jm.channels.Gaussian
    change: Callable = eqx.field(static=True)

    def sample(self, key, count):
        first, second = jax.random.split(key)
        return self.change(self.white.sample(first, count), second)

    def mean_gram(self):
        return jnp.eye(self.white.tx)


def _unequal_powers(h, key):
    powers = 10 ** jax.random.uniform(key, (len(h), 1, h.shape[2]), minval=-1, maxval=1)
    return h * jnp.sqrt(powers / (9.9 / np.log(100)))  # over their mean


def _ill_conditioned(h, key):
    left, _, right = jnp.linalg.svd(h, full_matrices=False)
    values = jnp.logspace(0, -4, min(h.shape[1:]))[None, None]
    return left * values @ right * jnp.sqrt(h[0].size / jnp.sum(values**2))


class System(NamedTuple):
    rx: int
    tx: int
    points: str
    snr_db: float
    vectors: int
    fading: str = "i.i.d."

    @classmethod
    def of(cls, row):
        return cls(*row["system"])

    @property
    def shape(self):
        return f"{self.rx}×{self.tx} {self.points}"

    def __str__(self):
        fading = "" if self.fading == "i.i.d." else f", {self.fading}"
        return f"{self.shape}, {self.snr_db:g} dB{fading}"

    @property
    def constellation(self):
        if (own := OWN_POINTS.get(self.points)) is not None:
            return jm.Constellation(own / np.sqrt(np.mean(np.abs(own) ** 2)))
        names = tuple(self.points.lower().replace("-", "").split("+"))  # one for each stream
        return names if len(names) > 1 else names[0]

    @property
    def channel(self):
        rx, tx, fading = self.rx, self.tx, self.fading
        if fading.startswith("ρ="):
            return jm.channels.Kronecker(rx, tx, *[float(fading[2:])] * 2)
        if fading == "Rician":
            return jm.channels.Rician(rx, tx, 10)
        white = jm.channels.Gaussian(rx, tx, complex=self.points != "BPSK")
        changes = {"±10 dB": _unequal_powers, "κ=10⁴": _ill_conditioned}
        return white if fading == "i.i.d." else Altered(white, changes[fading])

    @property
    def link(self):
        """The keywords of `simulate` and `tune`."""
        return {"channel": self.channel, "constellation": self.constellation, "progress": False}

    def draw(self, stream=0):
        points = self.constellation
        sent = jm.channels.transmit(self.channel, self.snr_db, self.vectors, points, key(stream))
        arrays = map(np.asarray, (sent.y, sent.h, sent.symbols, sent.bits))
        return Draws(*arrays, float(sent.noise_var), points)


def key(stream=0):
    """Stream 0 is for the reported draws, and 1 for whatever is chosen beforehand."""
    return 2 * seed + stream


def name(row):
    return str(System.of(row))


class Draws(NamedTuple):
    y: Any
    h: Any
    symbols: Any
    bits: Any
    noise_var: float
    points: Any

    def detect(self, detector=None, **options):
        problem = self.y, self.h, self.noise_var
        return jm.detect(*problem, constellation=self.points, detector=detector, **options)

    def some(self, places):
        return Draws(*(x[places] for x in self[:4]), *self[4:])

    def noise(self, symbols):
        return self.y - np.einsum("...ij,...j", self.h, np.asarray(symbols))

    def cost(self, symbols):
        return np.sum(np.abs(self.noise(np.asarray(symbols, complex))) ** 2, 1)

    def wrong(self, symbols):
        """Each vector's share of wrong symbols."""
        return np.mean(np.abs(np.asarray(symbols) - self.symbols) > 1e-3, 1)

    def information(self, llr):
        """Each vector's estimate of the mutual information per bit."""
        return 1 - cross_entropy(llr, self.bits).mean((1, 2))

    def prior(self, spread, turned=0):
        """A decoder's output as it is usually modelled, with this share of its signs reversed."""
        rng, signs = np.random.default_rng(seed), 2 * self.bits - 1
        llr = rng.normal(signs * spread**2 / 2, spread)
        return np.where(rng.random(signs.shape) < turned, -llr, llr).astype("f4")


def cross_entropy(llr, ones):
    """In bits, where `ones` is the chance that each bit is a one."""
    llr = np.asarray(llr, float)
    return (ones * np.logaddexp(0, -llr) + (1 - ones) * np.logaddexp(0, llr)) / np.log(2)


def mean(samples):
    """With its standard error."""
    return [samples.mean(), samples.std() / len(samples) ** 0.5]


def ratio(errors, reference):
    """Of two means on the same draws, with its standard error. None if the reference has none."""
    if not reference.any():
        return None
    value = errors.mean() / reference.mean()
    return [value, mean(errors - value * reference)[1] / reference.mean()]


def plus_minus(pair, form=".2f"):
    return f"{pair[0]:{form}} ± {pair[1]:{form.lstrip('+z')}}".replace("-", "−") if pair else ""


def figure(value, digits=2):
    """To this many significant digits, and with no exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")
