"""Telling when a resumed run's earlier trials came from other code."""

from typing import Any

from .results import Results

# Raise one whenever the same problems and key give other answers, beyond rounding. Those that are
# not listed stand at 1.
_REVISIONS = {"draws": 2, "BeamGibbs": 2, "Gibbs": 2, "KBest": 2, "ParallelTempering": 2}


def carry_over(results: Results, detectors: list[dict[str, Any]]) -> list[str]:
    """Mark the run as today's. Where its trials so far are not, note that in it, and say how."""
    kinds = ["draws", *(entry["type"] for entry in detectors)]
    revisions = {kind: _REVISIONS.get(kind, 1) for kind in kinds}
    changed = {kind for kind in kinds if results._revisions.get(kind, 1) != revisions[kind]}
    causes = ["a release with other random draws"] if "draws" in changed else []
    for old, new in zip(results.settings["detectors"], detectors, strict=True):
        if new["type"] in changed:
            causes.append(f"a release in which {new['name']!r} gives other answers")
        if new["type"] == "function" and not new["code"].keys() & old["code"].keys():
            causes.append(f"other libraries or hardware, so {new['name']!r} may have changed")
            old["code"] |= new["code"]

    done = ", ".join(f"{p.trials:,} at {p.place}" for p in results._points if p.trials)
    notes = [f"The first trials ({done}) are kept, and come from {cause}." for cause in causes]
    notes = list(dict.fromkeys(notes)) if done else []
    results._revisions = revisions
    results.notes += notes
    return notes
