"""The measurements behind `docs/benchmarks.md`. Run `python -m benchmarks --help` in a clone."""

SUITES = {
    "ml": "how close the default detector is to ML",
    "llrs": "how good the LLRs are",
    "speed": "how fast it is beside Sionna and C",
    "chains": "which chain to use, and what tuning gains",
    "scaling": "how runs and analyses scale",
    "first_call": "how long the first call takes",
    "compilers": "what a GPU's compiler makes of it",
    "headlines": "the README's cases, and their worst cases",
}
