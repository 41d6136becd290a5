"""Soft output for any constellation, beside Sionna's K-best with k = 64."""

import devices
import jax
import numpy as np
from any_points import POINTS
from common import show
from contestants import draws, information, ours, sionna, symbol_errors, take_turns, with_error

import jaxmcmc as jm

# constellation, streams, SNR in dB, vectors. ML's vector error rate is about 0.1, then 0.01.
SYSTEMS = [
    ("8-PSK", 4, 15, 8192),
    ("8-PSK", 4, 18.5, 8192),
    ("16-APSK", 4, 18, 8192),
    ("16-APSK", 4, 21.5, 8192),
    ("8-PSK", 8, 15, 8192),
    ("8-PSK", 8, 17.5, 8192),
    ("8-PSK", 32, 14, 2048),
    ("8-PSK", 32, 17, 2048),
]
QAM = jm.Constellation("16qam").points
FORMS_OF_QAM = {
    "named": "16qam",
    "with its bits in reverse": QAM.reshape([2] * 4).T.ravel(),
    "shuffled": np.random.default_rng(0).permutation(QAM),
    "turned by 0.1 radian": QAM * np.exp(0.1j),
}


def transmit(points, streams, snr_db, count):
    return draws(jm.channels.Gaussian(streams, streams, True), snr_db, count, points)


def beside_sionna(name, streams, snr_db, count):
    points = POINTS[name]
    sent = transmit(points, streams, snr_db, count)
    runs = {
        "default": ours(None, sent, True, points),
        "K-best": sionna("K-best", sent, True, (32, 128, 512), points),
    }
    llrs, seconds = take_turns(runs, sent, 1024)
    if streams <= 4:
        llrs["exact"] = ours(jm.Exhaustive(), sent, True, points)(slice(None))
    row = {"system": f"{streams}×{streams} {name}, {snr_db} dB"}
    row |= {f"{k}, SER": with_error(symbol_errors(llrs[k] > 0, sent)) for k in runs}
    row |= {f"{k}, bits": f"{information(llr, sent):.4f}" for k, llr in llrs.items()}
    row |= {f"{k}, µs": f"{1e6 * seconds[k]:.1f}" for k in runs}
    return {"exact, bits": ""} | row | {"ratio": f"{seconds['default'] / seconds['K-best']:.2f}"}


def forms_of_qam(soft):
    sent = {label: transmit(points, 4, 20, 2**16) for label, points in FORMS_OF_QAM.items()}
    runs = {label: ours(None, sent[label], soft, points) for label, points in FORMS_OF_QAM.items()}
    seconds = take_turns(runs, sent["named"], 2**13)[1]
    return {"soft": soft} | {k: f"{value / seconds['named']:.2f}" for k, value in seconds.items()}


def cosine(name, snr_db):
    sent = transmit(POINTS[name], 3, snr_db, 1024)
    noise = sent.y - np.einsum("...ij,...j", sent.h, sent.symbols)

    def gradient(detector, is_link):
        def cross_entropy(points):
            y = (sent.h @ jm.modulate(sent.bits, points)[..., None])[..., 0] + noise
            options = {"constellation": points, "detector": detector, "soft": True}
            llr = jm.detect(y if is_link else sent.y, sent.h, sent.noise_var, **options).llr
            return jax.nn.softplus((1 - 2 * sent.bits) * llr).mean()

        return np.asarray(jax.grad(cross_entropy)(POINTS[name]).points)

    row = {"system": f"3×3 {name}, {snr_db} dB"}
    for label, is_link in {"sender and detector": True, "detector alone": False}.items():
        found, exact = (gradient(detector, is_link) for detector in (None, jm.Exhaustive()))
        norms = np.linalg.norm(found) * np.linalg.norm(exact)
        row[label] = f"{np.vdot(found, exact).real / norms:.4f}"
    return row


if __name__ == "__main__":
    setting = devices.share_with_sionna()
    show(f"{__doc__} {setting}", [beside_sionna(*system) for system in SYSTEMS])
    show("4×4 16-QAM at 20 dB: time over the named one's", [*map(forms_of_qam, (False, True))])
    cosines = [cosine(name, snr_db) for name in ("8-PSK", "16-APSK") for snr_db in (8, 14, 20)]
    show("The default's gradient in the points, against Exhaustive's", cosines)
