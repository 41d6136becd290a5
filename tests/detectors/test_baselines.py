"""The baselines against their formulas, on real, complex and mixed symbols and channels."""

import numpy as np
import pytest
import truth
from scipy import special

import jaxmcmc as jm

slow = pytest.mark.slow
STREAMS = {
    "real": ("4pam",) * 3,
    "mixed": ("bpsk", "16qam", "4pam"),
    "mixed points": ("bpsk", "8psk", "qpsk"),
    "real points": (np.array([-1.0, 0.3, 0.1, 2.0]),) * 3,
}
NOISE_VAR = 0.2


class Link:
    def __init__(self, kind, is_complex, count=64):
        rng, streams = np.random.default_rng(0), STREAMS[kind]
        self.points, self.labels = zip(*map(truth.alphabet, streams), strict=True)
        own = [x if isinstance(x, str) else jm.Constellation(x) for x in streams]
        self.constellation = own if kind.startswith("mixed") else own[0]
        self.h = truth.gaussian(rng, (count, 4, 3), is_complex)
        x = np.stack([rng.choice(points, count) for points in self.points], 1)
        self.y = (self.h @ x[..., None])[..., 0]
        self.is_complex = np.iscomplexobj(self.y)
        self.y = self.y + NOISE_VAR**0.5 * truth.gaussian(rng, self.y.shape, self.is_complex)

    def detect(self, detector, **options):
        options |= {"constellation": self.constellation, "detector": detector}
        return jm.detect(self.y, self.h, NOISE_VAR, **options)

    def assert_llrs(self, detector, logits, **options):
        found = np.asarray(self.detect(detector, soft=True, **options).llr)
        for stream, (own, labels) in enumerate(zip(logits, self.labels, strict=True)):
            one, zero = (special.logsumexp(own[..., None], 1, labels == bit) for bit in (1, 0))
            np.testing.assert_allclose(found[:, stream, : one.shape[1]], one - zero, 5e-3, 5e-3)

    def by_parts(self):
        """y and h in real numbers, and for each site its stream and that part of its points."""
        sites = [
            (stream, unit, (points / unit).real)
            for stream, points in enumerate(self.points)
            for unit in (1, 1j)[: 1 + np.iscomplexobj(points)]
        ]
        y, h = self.y, np.stack([unit * self.h[..., stream] for stream, unit, _ in sites], 2)
        if self.is_complex:
            y, h = (np.concatenate([x.real, x.imag], 1) for x in (y, h))
        return y, h.real, NOISE_VAR / (1 + self.is_complex), [(s, part) for s, _, part in sites]


def equalized(y, h, noise_var, mean, variance, kind):
    """Each column's unbiased estimate, and its error's variance."""
    if kind is jm.ZeroForcing:
        filters = np.linalg.pinv(h)
        return (filters @ y[..., None])[..., 0], noise_var * np.sum(np.abs(filters) ** 2, 2)
    covariance = h * variance[..., None, :] @ h.conj().mT + noise_var * np.eye(h.shape[1])
    filters = np.linalg.solve(covariance, h).conj().mT
    gain = np.einsum("btr,brt->bt", filters, h).real
    estimate = (filters @ (y[..., None] - h @ mean[..., None]))[..., 0]
    return mean + estimate / gain, 1 / gain - variance


def logits_by_parts(link, sites, estimate, variance):
    logits = [0] * len(link.points)
    for site, (stream, part) in enumerate(sites):
        logits[stream] -= (estimate[:, site, None] - part) ** 2 / (2 * variance[:, site, None])
    return logits


@pytest.mark.parametrize(
    ("detector", "kind", "is_complex"),
    [
        (jm.ZeroForcing, "mixed points", False),
        pytest.param(jm.LMMSE, "mixed", True, marks=slow),
        (jm.LMMSE, "real points", True),
    ],
)
def test_linear_detectors_are_the_textbook_filters(detector, kind, is_complex):
    link = Link(kind, is_complex)
    moments = (np.array(list(map(moment, link.points))) for moment in (np.mean, np.var))
    estimate, variance = equalized(link.y, link.h, NOISE_VAR, *moments, detector)
    variance = variance * (1 if link.is_complex else 2)
    logits = [
        -(np.abs(estimate[:, stream, None] - points) ** 2) / variance[:, stream, None]
        for stream, points in enumerate(link.points)
    ]
    link.assert_llrs(detector(), logits)


@slow
def test_with_a_prior_lmmse_cancels_whole_symbols():
    link, rng = Link("mixed", True), np.random.default_rng(1)
    prior = rng.normal(size=(len(link.y), 3, max(x.shape[1] for x in link.labels)))
    log_priors = [prior[:, k, : x.shape[1]] @ x.T for k, x in enumerate(link.labels)]
    pairs = [(special.softmax(x, 1), p) for x, p in zip(log_priors, link.points, strict=True)]
    mean = np.stack([shares @ points for shares, points in pairs], 1)
    variance = np.stack([shares @ np.abs(points) ** 2 for shares, points in pairs], 1)
    moments = mean, variance - np.abs(mean) ** 2
    estimate, variance = equalized(link.y, link.h, NOISE_VAR, *moments, jm.LMMSE)
    logits = [
        log_priors[k] - np.abs(estimate[:, k, None] - points) ** 2 / variance[:, k, None]
        for k, points in enumerate(link.points)
    ]
    link.assert_llrs(jm.LMMSE(), logits, prior=prior)


@pytest.mark.parametrize(
    ("detector", "kind", "is_complex"), [(jm.ZeroForcing, "mixed", True), (jm.LMMSE, "real", True)]
)
def test_widely_linear_filters_are_those_of_the_real_model(detector, kind, is_complex):
    link = Link(kind, is_complex)
    *problem, sites = link.by_parts()
    moments = (np.array([moment(part) for _, part in sites]) for moment in (np.mean, np.var))
    logits = logits_by_parts(link, sites, *equalized(*problem, *moments, detector))
    link.assert_llrs(detector(widely_linear=True), logits)


@slow
@pytest.mark.parametrize(("kind", "is_complex"), [("real", False), ("mixed", True)])
def test_ep_follows_the_published_updates(kind, is_complex):
    link = Link(kind, is_complex)
    *problem, sites = link.by_parts()
    precision = np.tile([1 / np.var(part) for _, part in sites], (len(link.y), 1))
    shift = np.zeros_like(precision)
    floor = [1e-4 * (np.diff(np.unique(part.round(9))).min() / 2) ** 2 for _, part in sites]
    for _ in range(3):
        estimate, variance = equalized(*problem, shift / precision, 1 / precision, jm.LMMSE)
        for k, (_, part) in enumerate(sites):
            shares = special.softmax(-((estimate[:, [k]] - part) ** 2) / (2 * variance[:, [k]]), 1)
            mean = shares @ part
            spread = np.maximum(shares @ part**2 - mean**2, floor[k])
            matched = 1 / spread - 1 / variance[:, k]
            step = np.where(matched > 0, 0.1, 0)
            precision[:, k] += step * (matched - precision[:, k])
            shift[:, k] += step * (mean / spread - estimate[:, k] / variance[:, k] - shift[:, k])
    link.assert_llrs(jm.EP(3, 0.9), logits_by_parts(link, sites, estimate, variance))


@slow
@pytest.mark.parametrize(("kind", "is_complex"), [("mixed", False), ("mixed points", True)])
def test_k_best_with_room_for_every_path_is_ml(kind, is_complex):
    link = Link(kind, is_complex)
    every = np.stack(np.meshgrid(*link.points), -1).reshape(-1, 3)
    costs = np.sum(np.abs(link.y[..., None] - link.h @ every.T) ** 2, 1)
    found = link.detect(jm.KBest(len(every) // 2))
    np.testing.assert_allclose(found.symbols, every[costs.argmin(1)], atol=1e-5)


@slow
def test_zero_forcing_of_bpsk_in_rayleigh_fading_has_its_closed_form():
    """A stream keeps 2·(rx − tx + 1) real dimensions."""
    channel, detector = jm.channels.Gaussian(2, 2, True), jm.ZeroForcing()
    (row,) = jm.simulate(detector, 10, channel=channel, trials=200_000, progress=False).rows
    dimensions = 2
    truth.assert_ber(row, special.stdtr(dimensions, -np.sqrt(dimensions * 10 / 2)))


def test_lmmse_in_overwhelming_noise_is_the_matched_filter():
    y, h, *_ = truth.draw(256, 4, 4, 10, "16qam")
    points, labels = truth.alphabet("16qam")
    estimate = (h.conj().mT @ y[..., None]) / np.sum(np.abs(h) ** 2, 1)[..., None]
    found = jm.detect(y, h, 1e9, constellation="16qam", detector=jm.LMMSE())
    np.testing.assert_array_equal(found.bits, labels[np.abs(estimate - points).argmin(-1)])
