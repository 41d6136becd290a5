"""The README's results. Each is a usual case, and the worst ones that the manual's run found."""

from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import ANY

from . import chains, ml, peers, speed
from .harness import Table, load, markdown
from .systems import System, name, plus_minus


class Headline(NamedTuple):
    table: str
    usual: System
    faults: list[Callable]  # of a row; the worst case has the most of one
    measure: Callable  # a stored row → that row, measured again
    say: Callable  # a row → its result in words

    def rows(self):
        stored = load(self.table)["rows"]
        usual = next(row for row in stored if System.of(row) == self.usual)
        worst = {name(row := max(stored, key=fault)): row for fault in self.faults}
        return usual, list(worst.values())


def over_c(row):
    own, in_c = row["ns"]["own h"]
    return own / in_c


def over_ep(row):
    return speed.over(row, "EP") if "EP" in row["µs"] else 0


HEADLINES = {
    "The paper's chain, beside a sampler in C": Headline(
        "speed.gibbs",
        speed.GIBBS[0],
        [over_c],
        lambda row: speed.gibbs_update(System.of(row)),
        lambda row: f"{over_c(row):.2f} of its time",
    ),
    "A tuned schedule for α, beside the paper's formula": Headline(
        "chains.tuning",
        chains.TUNED[0][0],
        [lambda row: row["ber"]["schedule"] / row["ber"]["formula"]],
        lambda row: chains.learn_alpha(System.of(row), row["sweeps"], None, ["schedule"]),
        lambda row: f"{chains.gain(row, 'schedule')} bit errors in {row['sweeps']} sweeps",
    ),
    "The default detector, beside ML": Headline(
        "ml.grid",
        System(16, 16, "16-QAM", ANY, 4096),
        [ml.worse_call],
        lambda row: ml.beside_ml(System.of(row)),
        lambda row: f"{plus_minus(ml.worse_call(row))} of its symbol errors",
    ),
    "Its decisions, beside Sionna's best": Headline(
        "speed.hard",
        speed.HARD[2],
        [lambda row: row["lead"], over_ep],
        lambda row: speed.beside_sionna(System.of(row), False),
        lambda row: f"{row['lead'][0]:.3f} of the errors, in {over_ep(row):.2f} of EP's time",
    ),
    "Its LLRs, beside Sionna's best": Headline(
        "speed.soft",
        speed.SOFT[3],
        [lambda row: -row["lead"][0], over_ep],
        lambda row: speed.beside_sionna(System.of(row), True),
        lambda row: f"{row['lead'][0]:+z.3f} bit per LLR, in {over_ep(row):.2f} of EP's time",
    ),
}


def cases():
    """The usual ones come first, in case the device is lost."""
    peers.sionna()  # so that a wrong installation shows at once
    chosen = {title: headline.rows() for title, headline in HEADLINES.items()}
    yield from ((title, usual) for title, (usual, _) in chosen.items())
    yield from ((title, row) for title, (_, worst) in chosen.items() for row in worst)


def again(title, row):
    return {"headline": title} | HEADLINES[title].measure(row)


def show(rows):
    return [
        {"headline": title, "system": name(row), "result": headline.say(row)}
        for title, headline in HEADLINES.items()
        for row in rows
        if row["headline"] == title
    ]


def for_readme():
    def line(title, headline):
        usual, worst = headline.rows()
        first, *others = (f"At {name(row)}: {headline.say(row)}." for row in (usual, *worst))
        return {"": f"**{title}**", "a usual case": first, "the worst": " ".join(others)}

    return markdown([line(*item) for item in HEADLINES.items()])


def on_older_jax():
    record = load("headlines.cases")
    head = "JAX {versions[jax]}: all cases in {minutes} minutes".format_map(record)

    def line(row):
        table = HEADLINES[row["headline"]].table.replace(".", " ")
        ratio = over_c(row) if "ns" in row else over_ep(row)
        return {head: f"`{table}`", "system": name(row), "time / peer's": f"{ratio:.2f}"}

    lines = [line(row) for row in record["rows"] if "ns" in row or "µs" in row]
    return markdown(sorted(lines, key=lambda x: (x[head], x["system"])))


TINY = next(iter(HEADLINES)), {"system": System(4, 4, "BPSK", 10, 1024)}
TABLES = {"cases": Table(again, cases, TINY, show)}
