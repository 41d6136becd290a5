"""A run's system and detectors in words, for its columns, its title and its legend."""

import collections
import hashlib
import json
from collections.abc import Iterator
from typing import Any

from .checkpoint import Checkpoint

_SHORT_NAMES = {"k_factor": "K", "rx_correlation": "rx ρ", "tx_correlation": "tx ρ"}
_SHOWN_ELSEWHERE = ("name", "alpha", "record", "code")  # of a detector's options
_SHOWN_NUMBERS = 8  # a longer list stands as a digest


def system_columns(settings: dict[str, Any]) -> dict[str, Any]:
    given = settings.get("settings", {}).items()  # those of `simulate_link`
    own = {name: json.dumps(x) if isinstance(x, list | dict) else x for name, x in given}
    if "tx" not in settings:
        return own
    parameters = ", ".join(f"{name}={text}" for name, text in _channel(settings).items())
    columns = {
        "rx": settings["rx"],
        "tx": settings["tx"],
        "constellation": _constellation_name(settings["constellation"]),
        "channel": f"{settings['channel']['type']}({parameters})",
        "csi_error": settings["csi_error"],
    }
    columns |= {} if settings["code_rate"] is None else {"code_rate": settings["code_rate"]}
    return columns | settings.get("ldpc", {}) | own


def title_parts(settings: dict[str, Any]) -> dict[str, str]:
    own = {name: f"{name} = {_text(x)}" for name, x in settings.get("settings", {}).items()}
    if "tx" not in settings:
        return own
    parts = {
        "size": f"{settings['rx']} × {settings['tx']} (rx × tx)",
        "constellation": _constellation_text(settings["constellation"]),
        "channel": f"{settings['channel']['type']} channels",
    }
    channel = _channel(settings)
    if channel.get("rx_correlation", 0) == channel.get("tx_correlation"):
        channel["ρ"], _ = channel.pop("rx_correlation"), channel.pop("tx_correlation")
    for name, text in channel.items():
        if name != "complex" and not text.startswith(("#", "[")):
            parts[name] = f"{_SHORT_NAMES.get(name, name)} = {text}"
    if settings["csi_error"]:
        parts["csi_error"] = f"CSI error {settings['csi_error']:g}"
    if code := settings.get("ldpc"):
        parts["code"] = f"LDPC {code['k']}/{code['n']}"
        if code["coherence"] > 1:
            parts["coherence"] = f"a channel per {code['coherence']} vectors"
    elif settings["code_rate"] not in (None, 1):
        parts["code"] = f"code rate {settings['code_rate']:.3g}"
    return parts | own


def details(settings: dict[str, Any]) -> dict[str, str]:
    """What a title leaves out, but runs may differ in."""
    if "tx" not in settings:
        return {}
    channel = _channel(settings)
    found = {name: f"{name} = {x}" for name, x in channel.items() if x.startswith(("#", "["))}
    found |= {"field": "real" if channel.get("complex") == "False" else "complex"}
    if "#" in (name := _constellation_name(settings["constellation"])):
        found["points"] = f"points {_digest(name)}"
    if code := settings.get("ldpc"):
        found["decoder"] = f"{code['decoder_iterations']} decoder iterations"
    return found | {"precision": settings["precision"]}


def options_by_series(run: Checkpoint) -> list[dict[str, str]]:
    """The options of the detector behind each series, since several may have one name."""
    settings = run.settings
    found: list[dict[str, str]] = []
    for place, entry in enumerate(settings["detectors"]):
        shown = _flat({name: x for name, x in entry.items() if name not in _SHOWN_ELSEWHERE})
        own = {name: text if name == "type" else f"{name} = {text}" for name, text in shown}
        if isinstance(alpha := entry.get("alpha"), dict) and alpha["type"] != "Constant":
            own["temperature"] = _digest(alpha)
        if "batch_size" in settings:
            passes = settings["passes"]
            count = (passes[place] if isinstance(passes, list) else passes) or 1
        elif "record" in entry:
            lengths = {*entry["record"], entry.get("sweeps", entry.get("steps"))}
            count = len(lengths) * (len(alpha) if isinstance(alpha, list) else 1)
        else:  # a function's history comes before its answer
            count = next(k for k, x in enumerate(run.series[len(found) :], 1) if "steps" not in x)
        found += [own] * count
    return found


def _channel(settings: dict[str, Any]) -> dict[str, str]:
    """The channel's parameters other than its size. A matrix stands as a digest."""
    described = dict(settings["channel"])
    kind = described.pop("type")
    inner = described.pop({"Kronecker": "white", "Rician": "scattered"}.get(kind, ""), {})
    if kind == "Kronecker":
        for end, rho in zip(("rx", "tx"), settings.get("correlations") or [None] * 2, strict=True):
            root = described.pop(f"{end}_root")
            described[f"{end}_correlation"] = root if rho is None else rho
        described["complex"] = inner["complex"]
    return {k: v for k, v in _flat(described) if k not in ("rx", "tx") and v != "None"}


def _flat(described: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in described.items():
        if isinstance(value, dict) and "type" in value:
            yield prefix + name, value["type"]
            yield from _flat({k: v for k, v in value.items() if k != "type"}, f"{prefix}{name}.")
        else:
            yield prefix + name, _text(value)


def _text(value: Any) -> str:
    if isinstance(value, list) and len(value) <= _SHOWN_NUMBERS:
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, list | dict):
        return _digest(value)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _digest(value: Any) -> str:
    return "#" + hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:6]


def _constellation_name(given: Any) -> str:
    """As the command takes it, if it has a name."""
    if isinstance(given, str):
        return given
    if isinstance(given, dict) or not isinstance(given[0], str | dict):
        return f"{_constellation_text(given)} {_digest(given)}"
    return ",".join(map(_constellation_name, given))


def _constellation_text(given: Any) -> str:
    if isinstance(given, str):
        return given.upper()
    if isinstance(given, dict):
        return f"{len(given['real'])} points"
    if not isinstance(given[0], str | dict):
        return f"{len(given)} levels"
    counts = collections.Counter(map(_constellation_text, given))
    times = {name: "× " if name.endswith("points") else "" for name in counts}
    return " + ".join(f"{n} {times[name]}{name}" if n > 1 else name for name, n in counts.items())
