"""Sionna's models in `simulate_link`, and `ber --ldpc`, against Sionna's own `sim_ber`."""

import math

import numpy as np
import pytest
import truth
from own_samplers import HEAVY

import jaxmcmc as jm
from jaxmcmc.engine import platform
from jaxmcmc.simulation.schedule import ticket

pytestmark = pytest.mark.sionna
torch, phy = pytest.importorskip("torch"), pytest.importorskip("sionna.phy")


class Link(phy.Block):
    """3×2 16-QAM with MMSE-PIC, from Sionna's parts alone."""

    def __init__(self, passes=1, coherence=1):
        super().__init__()
        self.passes, self.coherence = passes, coherence
        self.encoder = phy.fec.ldpc.LDPC5GEncoder(48, 96, 4)
        self.decide = phy.fec.ldpc.LDPC5GDecoder(self.encoder)
        self.decode = phy.fec.ldpc.LDPC5GDecoder(
            self.encoder, hard_out=False, return_infobits=False
        )
        self.detector = phy.mimo.MMSEPICDetector("bit", "app", 1, "qam", 4)

    def call(self, batch_size, ebno_db):
        no = torch.pow(10, -ebno_db / 10) / 2
        bits = phy.mapping.BinarySource()([batch_size, 2, 48])
        x = phy.mapping.Mapper("qam", 4)(self.encoder(bits)).mT
        h = phy.utils.complex_normal([batch_size, 24 // self.coherence, 3, 2])
        h = h.repeat_interleave(self.coherence, 1)
        y = phy.channel.AWGN()((h @ x[..., None])[..., 0], no)
        s, prior = (
            no * torch.eye(3, dtype=y.dtype).expand(*y.shape, 3),
            torch.zeros(*bits.shape[:2], 96),
        )
        for _ in range(self.passes):
            llr = self.detector(y, h, s, prior.unflatten(2, (24, 4)).transpose(1, 2))
            llr = llr.transpose(1, 2).flatten(2).clamp(-20, 20)
            prior = self.decode(llr) - llr
        return bits, self.decide(llr)


def sim_ber(model, ebn0_db, batch_size):
    ber, bler = phy.utils.sim_ber(model, torch.tensor([ebn0_db]), batch_size, 1, verbose=False)
    return float(ber), float(bler)


def test_a_model_runs_unchanged_with_the_counts_of_sim_ber_and_resumes():
    link, options = Link(), {"progress": False, "out": "run"}
    phy.config.seed = ticket(0, 1.0, 0, 0, 0)[2] >> 1
    expected = sim_ber(link, 1.0, 32)
    phy.config.seed = 5
    own = phy.utils.complex_normal([2, 32])
    phy.config.seed = 5
    (row,) = jm.simulate_link(link, 1, 32, blocks=64, **options).rows
    assert (row["ber"], row["bler"]) == pytest.approx(expected) and row["block_errors"]
    assert torch.equal(own, phy.utils.complex_normal([2, 32])) and phy.config.seed == 5

    def function(ebno_db, batch_size):  # it needs a tensor, and its arguments by name
        return link.call(batch_size, ebno_db)

    resumed = jm.simulate_link(link, 1, 32, blocks=192, **options)
    assert resumed.rows == jm.simulate_link({"Link": function}, 1, 32, blocks=192).rows


@pytest.mark.release
def test_the_command_agrees_with_sim_ber_after_each_pass(cli):
    line = "ber --rx 3 --tx 2 --modulation 16qam --ldpc 48/96 --passes 2 --coherence 24"
    code, output, errors = cli(f"{line} --detector lmmse --ebn0 1.5 --blocks 4000 --out run")
    assert code == 0 and "LDPC 48/96" in output, errors
    phy.config.seed, rows = 0, jm.load_results("run").rows
    for row in rows:
        _, bler = sim_ber(Link(row["passes"], 24), 1.5, 2000)
        error = 2**0.5 * (row["bler_high"] - row["bler_low"]) / 3.92
        assert abs(row["bler"] - bler) < truth.SIGMAS * error < 0.07
    assert rows[1]["block_errors"] < rows[0]["block_errors"]


@pytest.mark.release
def test_mixed_streams_an_estimate_and_chains_decode_at_a_high_snr_and_resume(cli):
    line = "ber --rx 4 --modulation qpsk,16qam --ldpc 24/48 --rician 1 --csi-error 0.001 --memory 1"
    line += " --detector ep gibbs --alpha 2 3 --sweeps 5 --snr -10 25"
    for options in ("--blocks 1 --out run", "--blocks 200 --out run", "--blocks 200 --out whole"):
        assert cli(f"{line} {options}")[0] == 0
    rows = jm.load_results("run").rows
    assert rows == jm.load_results("whole").rows
    assert [row["alpha"] for row in rows[::2]] == [None, 2, 3]
    assert min(row["bler"] for row in rows[::2]) > 0.9 and rows[1]["bler"] == 0
    assert rows[0]["ebn0_db"] == pytest.approx(-10 - 10 * np.log10(3))
    assert "sweeps: 5 there, 6 here" in cli(f"{line} --sweeps 6 --out run")[2]


SYSTEM = {"rx": 3, "tx": 2, "constellation": "16qam"}


def test_the_command_is_the_link_and_either_resumes_the_other(cli):
    line = "ber --rx 3 --tx 2 --modulation 16qam --ldpc 48/96 --detector lmmse --ebn0 1.5 --out run"
    assert cli(f"{line} --blocks 1")[0] == 0
    link = jm.sionna.LDPCLink("lmmse", 48, 96, **SYSTEM)
    resumed = jm.simulate_link(link, 1.5, blocks=1000, out="run")
    assert resumed.rows == jm.simulate_link(link, 1.5, blocks=1000).rows
    assert resumed.title == "3 × 2 (rx × tx), 16QAM, Gaussian channels, LDPC 48/96"
    assert cli(f"{line} --blocks 1500")[0] == 0


def test_a_function_gets_the_prior_and_does_not_resume_once_it_has_changed(monkeypatch):
    def pic(y, h, noise_var, prior):
        options = {"constellation": "16qam", "detector": jm.LMMSE(), "soft": True}
        found = jm.detect(y, h, noise_var * factor, prior=prior, **options)
        return found.symbols, found.llr

    def run():
        return jm.simulate_link(links, 1.5, blocks=600, settings={"note": "x"}, out="run")

    factor = 1
    links = [
        jm.sionna.LDPCLink(detector, 48, 96, passes=passes, **SYSTEM)
        for detector, passes in ((pic, 2), ("lmmse", 2), ("zf", 1))
    ]
    results = run()
    first, second, *built_in, _ = (row["block_errors"] for row in results.rows)
    assert [first, second] == pytest.approx(built_in, abs=2) and second < 0.6 * first
    assert [row["passes"] for row in results.where(note="x").rows] == [1, 2, 1, 2, 1]
    factor = 2
    with pytest.raises(ValueError, match="pic code traced by"):
        run()
    # Other libraries trace otherwise, so the stored frames are counted again.
    versions = dict.fromkeys(("jaxmcmc", "jax", "equinox"), "later")
    monkeypatch.setattr("jaxmcmc.simulation.experiment.library_versions", lambda: versions)
    with pytest.raises(ValueError, match=r"'pic' has .* there"):
        run()
    factor = 1
    assert run().rows == results.rows


def test_a_sampler_of_ones_own_runs_beside_any_other_model():
    links = {
        "own": jm.sionna.LDPCLink(jm.MCMC(HEAVY, steps=20, record=[2]), 48, 96, **SYSTEM),
        "Sionna": Link(),
    }
    own, theirs = jm.simulate_link(links, 1.5, 341, blocks=600).rows
    assert own["bler_low"] < theirs["bler_high"] < 0.5
    with pytest.raises(ValueError, match="batch_size must be given"):
        jm.simulate_link(links, 1.5)
    assert jm.sionna.LDPCLink(HEAVY, 48, 96, **SYSTEM).experiment.entries[0].label == "Heavy"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("lmmse", 12, 64), "Sionna has no LDPC code"),
        (("lmmse", 98, 100), "from 1/5 to 0.95"),
        (("lmmse", 95, 100), "even without noise"),
        (("lmmse", 4000, 12004), "from 1/3"),
        ((jm.Gibbs([1, 2]), 48, 96), "one alpha"),
        ((lambda y, h, noise_var: y[:, :2], 48, 96), "needs LLRs"),
    ],
)
@pytest.mark.filterwarnings("ignore:Effective coderate")
def test_a_link_that_cannot_run_is_refused_at_once(arguments, message):
    with pytest.raises(ValueError, match=message):
        jm.sionna.LDPCLink(*arguments, **SYSTEM)


def test_a_model_that_returns_llrs_has_the_closed_form():
    def qpsk(batch_size, ebno_db):
        no = phy.utils.ebnodb2no(ebno_db, 2, 1.0)
        bits = phy.mapping.BinarySource()([batch_size, 256])
        y = phy.channel.AWGN()(phy.mapping.Mapper("qam", 2)(bits), no)
        return bits, phy.mapping.Demapper("app", "qam", 2)(y, no)

    for row in jm.simulate_link(qpsk, [-3, 5], 200, blocks=400, soft_estimates=True).rows:
        truth.assert_ber(row, math.erfc(10 ** (row["ebn0_db"] / 20)) / 2)
    with pytest.raises(ValueError, match="give soft_estimates=True"):
        jm.simulate_link(qpsk, 0, 200)


def test_an_accelerator_gets_wider_batches_and_a_cpu_goes_on_with_them(cli, monkeypatch):
    line = "ber --rx 3 --tx 2 --modulation 16qam --ldpc 48/96 --detector lmmse --ebn0 1.5 --out run"
    with monkeypatch.context() as patch:
        patch.setattr(platform, "of_default", lambda: platform.ACCELERATOR)
        assert cli(f"{line} --blocks 1000")[0] == 0
    assert cli(f"{line} --blocks 1001")[0] == 0
    results = jm.load_results("run")
    assert (results.settings["batch_size"], results.rows[0]["blocks"]) == (500, 2000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--ldpc 1/2", "as in 512/1024"),
        ("--ldpc 100/999999999", "the limit is"),
        ("--ldpc 50/102 --modulation 16qam", "multiple of a symbol's 4 bits"),
        ("--ldpc 50/100 --detector sphere", "not available from SphereDecoder"),
    ],
)
def test_mistakes_are_named(cli, options, message):
    code, _, errors = cli(f"ber {options}")
    assert code and message in errors


SOURCES = {
    "torch": lambda shape, seed: torch.randn(shape),
    "sionna": lambda shape, seed: torch.randn(shape, generator=phy.config.torch_rng("cpu")),
    "torch by seed": lambda shape, seed: torch.randn(
        shape, generator=torch.Generator().manual_seed(seed)
    ),
    "sionna's numpy": lambda shape, seed: phy.config.np_rng.normal(size=shape),
    "numpy by seed": lambda shape, seed: np.random.default_rng(seed).normal(size=shape),
}


@pytest.mark.parametrize(
    "sources",
    [
        ("torch", "sionna"),
        ("torch", "torch by seed"),
        ("sionna", "torch by seed"),
        ("sionna's numpy", "numpy by seed"),
    ],
)
def test_a_model_that_mixes_libraries_has_the_closed_form(sources):
    def fading(batch_size, ebn0_db, seed):
        gain, noise = (np.asarray(SOURCES[name]((batch_size, 16), seed)) for name in sources)
        return np.ones(gain.shape), (gain + noise / 10 ** (ebn0_db / 20)) * gain > 0

    for row in jm.simulate_link(fading, [0, 10], 500, blocks=2000, progress=False).rows:
        truth.assert_ber(row, np.arctan(10 ** (-row["ebn0_db"] / 20)) / np.pi)


def test_a_model_that_fixes_sionnas_seed_is_refused():
    link = Link()

    def fixed(batch_size, ebno_db):
        phy.config.seed = 3
        return link(batch_size, ebno_db)

    with pytest.raises(ValueError, match="same batch for every seed"):
        jm.simulate_link(fixed, 12, 8, progress=False)


def test_a_chain_that_gets_stuck_loses_no_more_blocks_than_lmmse(cli):
    line = "ber --tx 8 --modulation 16qam --snr 22 26 30 --ldpc 640/768 --detector gibbs lmmse"
    assert cli(f"{line} --blocks 300 --out run")[0] == 0
    gibbs, lmmse = np.reshape([row["bler"] for row in jm.load_results("run").rows], (2, 3))
    assert gibbs[0] >= gibbs[1] >= gibbs[2] and np.all(gibbs <= lmmse) and lmmse[0] > 0.1
