"""The table that a run prints."""

from typing import Any

from .rows import Row


def summary(rows: list[Row]) -> list[dict[str, str]]:
    """Without the columns that are empty in every line."""
    lines = [_place(row) | (_blocks(row) if "bler" in row else _vectors(row)) for row in rows]
    return [{k: v for k, v in line.items() if any(x[k] for x in lines)} for line in lines]


def _place(row: Row) -> dict[str, str]:
    is_accepting = row.get("steps") and row.get("acceptance") is not None
    return {
        "detector": row["detector"],
        "alpha": _alpha(row),
        "sweeps": str(row.get("sweeps") or ""),
        "steps": str(row.get("steps") or ""),
        "accepted": f"{row['acceptance']:.1%}" if is_accepting else "",
        "pass": _shown(row, "passes", "d"),
        "Eb/N0 dB": _shown(row, "ebn0_db", "g" if "bler" not in row else ".4g"),
        "SNR dB": _shown(row, "snr_db", ".2f" if "ebn0_db" in row else "g"),
        "prior": _shown(row, "prior_information", "g"),
    }


def _vectors(row: Row) -> dict[str, str]:
    information = "{information:.4f} ({information_low:.4f} to {information_high:.4f})"
    return {
        "trials": f"{row['trials']:,}",
        "bit errors": f"{row['bit_errors']:,}",
        "BER": _rate(row, "ber"),
        "95% interval": f"{row['ber_low']:.2e} to {row['ber_high']:.2e}",
        "SER": f"{row['ser']:.3e}",
        "VER": f"{row['ver']:.3e}" if "ml_bound" in row else "",
        "ML bound": _shown(row, "ml_bound", ".3e"),
        "extrinsic information" if "prior_information" in row else "information": ""
        if row.get("information") is None
        else information.format(**row),
        "doubtful": f"{row['doubtful']:,}" if row["doubtful"] else "",
    }


def _blocks(row: Row) -> dict[str, str]:
    return {
        "blocks": f"{row['blocks']:,}",
        "block errors": f"{row['block_errors']:,}",
        "BLER": _rate(row, "bler"),
        "95% interval": f"{row['bler_low']:.2e} to {row['bler_high']:.2e}",
        "BER": _rate(row, "ber"),
    }


def _rate(row: Row, name: str) -> str:
    return f"{row[name]:.3e}" if row[name] else f"< {row[f'{name}_high']:.1e}"


def _shown(row: Row, name: str, form: str) -> str:
    value: Any = row.get(name)
    return format(value, form) if isinstance(value, int | float) else ""


def _alpha(row: Row) -> str:
    rule, alpha = row.get("alpha_rule"), row.get("alpha")
    if not (rule and alpha):
        return rule or ""
    return f"{alpha:.3g} (formula)" if rule == "formula" else f"{alpha:.4g}"
