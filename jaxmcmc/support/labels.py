"""Rows as curves, and a label for each that says only what tells it from the others."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .tables import LENGTHS, LEVELS, Rows, is_effort, level_axis

Traits = Mapping[str, str]  # a setting's name, and its value in words


class Identity(NamedTuple):
    """In words, all that stays the same along a curve."""

    name: str  # the detector's, or a label that the user gave
    choices: Traits  # such as α. They are shown where the curves of one name differ in them
    conditions: Traits  # such as the SNR. They are shown where any curves differ in them
    last_resorts: tuple[Traits, ...] = ()  # each is shown only where all before it is the same
    run_name: str = ""  # the user's. It stands for all that differs between runs
    remark: str = ""  # in brackets at the end of its label


def curves(rows: Rows, x: str) -> list[tuple[Identity, list[Mapping[str, Any]]]]:
    """Rows that differ only along x. A row's "entry" holds its detector's options in words."""
    level, found = level_axis(rows), dict[str, tuple[Identity, list[Mapping[str, Any]]]]()
    for row in rows:
        identity = _identity(row, x, level)
        found.setdefault(repr(identity), (identity, []))[1].append(row)
    return [*found.values()]


def labels(identities: Sequence[Identity]) -> list[str]:
    pairs = zip(identities, variants(identities), strict=True)
    return [label(identity, variant) for identity, variant in pairs]


def label(identity: Identity, variant: str) -> str:
    words = ", ".join(filter(None, [identity.name, variant]))
    return f"{words} ({identity.remark})" if identity.remark else words


def variants(identities: Sequence[Identity]) -> list[str]:
    """What each label has after the name."""
    words: list[list[str]] = [[] for _ in identities]

    def add(traits: list[Traits], groups: list[Any]) -> None:
        members = collections.defaultdict(list)
        for group, own in zip(groups, traits, strict=True):
            members[group].append(own)
        varied = {group: differing(each) for group, each in members.items()}
        for mine, group, own in zip(words, groups, traits, strict=True):
            mine += [text for key, text in own.items() if key in varied[group]]

    add([x.choices for x in identities], [(x.name, x.run_name) for x in identities])
    add([x.conditions for x in identities], [x.run_name for x in identities])
    for mine, identity in zip(words, identities, strict=True):
        mine += filter(None, [identity.run_name])
    for tier in range(max((len(x.last_resorts) for x in identities), default=0)):
        so_far = [(x.name, *mine) for x, mine in zip(identities, words, strict=True)]
        add([dict(*x.last_resorts[tier : tier + 1]) for x in identities], so_far)
    return [", ".join(mine) for mine in words]


def differing(each: Sequence[Traits]) -> set[str]:
    return {key for key in set[str]().union(*each) if len({x.get(key) for x in each}) > 1}


def _identity(row: Mapping[str, Any], x: str, level: str) -> Identity:
    choices, exact, rule = dict[str, str](), dict[str, str](), row.get("alpha_rule")
    # The formula's α follows the SNR, and the acceptance follows α.
    if rule in ("fixed", "tuned") and x not in ("alpha", "acceptance"):
        exact["alpha"] = f"α = {row['alpha']}"
    if rule == "fixed":
        choices["alpha"] = f"α = {row['alpha']:g}" if exact else "fixed α"
    elif rule:
        choices["alpha"] = f"{rule} α"
    if not is_effort(x) or row[x] is None:
        lengths = [
            f"{n} {unit[:-1] if n == 1 else unit}" for unit in LENGTHS if (n := row.get(unit))
        ]
        choices["length"] = lengths[-1] if lengths else "its answer"  # unlike its history
    if row.get("passes"):
        choices["passes"] = f"pass {row['passes']}"
    for name, text in row.get("entry", {}).items():
        if name not in LENGTHS:
            (exact if "#" in text else choices)[name] = text  # a digest tells a reader nothing

    conditions = {}
    if x != "prior_information" and "prior_information" in row:
        conditions["prior"] = f"prior {row['prior_information']:g}"
    if x not in LEVELS:
        conditions["level"] = f"{'SNR' if level == 'snr_db' else 'Eb/N0'} {row[level]:g} dB"
    return Identity(row["detector"], choices, conditions, (exact,))
