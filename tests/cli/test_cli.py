import csv
import os
import subprocess
import sys
import warnings
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxmcmc as jm
from jaxmcmc.paper import RECIPES, Effort
from jaxmcmc.support import names

slow = pytest.mark.slow


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("command", ["ber", "detect", "mixing", "tune", "paper", "check"])
def test_help_has_an_example_and_loads_nothing_heavy(command):
    line = [sys.executable, "-X", "importtime", "-m", "jaxmcmc", command, "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert f"examples:\n  jaxmcmc {command} " in done.stdout
    assert "jaxmcmc.cli" in done.stderr and "numpy" not in done.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bre", "Did you mean 'ber'"),
        ("ber --trails 5", "Did you mean '--trials'"),
        ("ber --modulation 16qma", "Did you mean '16qam'"),
        ("ber --trials 1.5", "whole number"),
        ("ber --alpha formla", "Did you mean 'formula'"),
        ("ber --alpha -1", "alpha must be positive"),
        ("ber --detector zf --alpha 2", "--alpha has no effect"),
        ("ber --channels absent.mat", "no such file"),
        ("ber --tx 99999", "tx must be"),
        ("ber --processes 2", "give --coordinator HOST:PORT"),
        ("mixing --tx 99999", "tx must be"),
        ("mixing --detector klein --scan sequential", "--scan has no effect"),
        ("mixing --max-steps 5", "--pairs asks for coupling"),
        ("paper gap", "Did you mean 'gaps'"),
    ],
)
def test_mistakes_get_one_line_and_leave_no_files(cli, line, message):
    code, _, errors = cli(line)
    assert code != 0 and message in errors and errors.count("\n") == 1
    assert not list(Path().iterdir())


def test_a_warning_about_an_input_is_one_line_and_comes_before_the_run(cli, monkeypatch, capsys):
    def read_points(path):
        warnings.warn("a doubt", RuntimeWarning, stacklevel=1)
        return np.array([1.0, -1.0])

    def simulate(*args, **options):
        assert capsys.readouterr().err == "jaxmcmc: warning: a doubt\n"
        raise KeyboardInterrupt

    Path("points.txt").touch()
    monkeypatch.setattr("jaxmcmc.cli.common.read_points", read_points)
    monkeypatch.setattr("jaxmcmc.cli.ber.simulate", simulate)
    assert cli("ber --modulation points.txt") == (130, "", "")


def test_a_folder_is_named_after_the_options_that_change_the_run(cli, monkeypatch):
    def folder(options):
        def simulate(*args, out, **more):
            raise ValueError(out.as_posix())

        monkeypatch.setattr("jaxmcmc.cli.ber.simulate", simulate)
        return cli(f"ber --tx 2 {options}")[2].split()[-1]

    assert (
        folder("") == folder("--seed 0 --trials 5e4 --quiet --time-limit 9") != folder("--seed 1")
    )
    assert folder("") == "jaxmcmc-ber/fac4ce13"  # or an upgrade would lose users' runs


@slow
def test_a_reader_that_leaves_early_gets_no_error_and_the_result_is_kept():
    np.savez("problem.npz", y=[1.0, -1.0], h=np.eye(2), n0=0.1)
    line = "detect problem.npz --detector lmmse --out found.npz"
    reader, writer = os.pipe()
    os.close(reader)
    command, env = [sys.executable, "-m", "jaxmcmc", *line.split()], {"PYTHONUNBUFFERED": ""}
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=os.environ | env)
    os.close(writer)
    assert done.returncode == 141 and b"pipe" not in done.stderr.lower()
    assert np.load("found.npz")["symbols"].tolist() == [1, -1]


@slow
def test_ber_with_no_options_shows_the_papers_result(cli):
    assert cli("ber --snr 14 --trials 2e4")[0] == 0
    (path,) = Path("jaxmcmc-ber").glob("*/results.csv")
    stalled, formula, lmmse, ml = table(path)
    assert (float(stalled["alpha"]), round(float(formula["alpha"]), 2)) == (1, 4.56)
    assert float(stalled["ber"]) > float(lmmse["ber"]) > 10 * float(formula["ber"])
    assert float(formula["ber_low"]) < float(ml["ber_high"])


@slow
@pytest.mark.release
def test_what_tune_learns_on_a_file_of_channels_ber_can_use(cli):
    np.save("h.npy", np.random.default_rng(0).normal(size=(50, 4, 3)))
    system = "--channels h.npy --modulation 4pam --snr 15 --sweeps 4 --trials 500"
    assert cli(f"tune {system} --learn policy --steps 3 --out tuned")[0] == 0
    assert isinstance(jm.tuning.load("tuned"), jm.tuning.Policy)
    assert cli(f"ber {system} --detector gibbs --alpha tuned/tuned.json --out run")[0] == 0
    assert [row["alpha_rule"] for row in table("run/results.csv")] == ["policy"]
    assert "--overwrite" in cli(f"tune {system} --out tuned")[2]


@slow
def test_mixing_reports_a_given_problem_exactly_and_by_coupling(cli):
    y, h = jm.mixing.many_minima_problem(4)
    np.savez("problem.npz", y=[y, y, -y], h=h, n0=0.5)
    assert "--index" in cli("mixing problem.npz")[2]
    code, output, _ = cli("mixing problem.npz --index 1 --alpha 1 2 --out exact")
    assert code == 0 and "besides the optimum: 3" in output
    gaps = [float(row["gap"]) for row in table("exact/mixing.csv")]
    assert gaps == pytest.approx(jm.mixing.spectral_gap(y, h, 0.5, [1, 2]))

    code, output, _ = cli("mixing problem.npz --index 1 --alpha 3 --pairs 64 --out coupled")
    assert code == 0 and "64 pairs" in output
    due = jm.mixing.couple(y, h, 0.5, [3], pairs=64).mixing_time()
    assert float(table("coupled/mixing.csv")[0]["mixing_time_at_most"]) == pytest.approx(due[0])


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--detector klein --spread 2", {"kernel": jm.kernels.Klein(2)}),
        ("--scan sequential --rule metropolis", {"scan": "sequential", "rule": "metropolis"}),
    ],
)
def test_mixing_analyses_the_chain_that_the_options_name(cli, monkeypatch, flags, options):
    asked = {}

    def couple(*problem, **given):
        asked.update(given)
        raise KeyboardInterrupt

    monkeypatch.setattr(jm.mixing, "couple", couple)
    cli(f"mixing --tx 30 {flags}")
    assert eqx.tree_equal({name: asked[name] for name in options}, options)


QUICK_FIGURES = ("table1", "alpha", "minima-n10")


@slow
@pytest.mark.parametrize(
    "wanted",
    [QUICK_FIGURES, pytest.param(names.PAPER, marks=pytest.mark.release)],
    ids=["some", "all"],
)
def test_paper_draws_its_figures(cli, monkeypatch, wanted):
    monkeypatch.setattr(Effort, "trials", lambda self, full: full // 200)
    monkeypatch.setattr("jaxmcmc.paper.mixing._QUICK_SIZES", 10)
    assert tuple(RECIPES) == names.PAPER
    assert cli(f"paper {' '.join(wanted)} --quick --quiet --out figures")[0] == 0
    for name in wanted:
        assert len(table(f"figures/{name}.csv")) >= 4
        assert Path(f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
