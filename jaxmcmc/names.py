"""The detectors' names in `simulate` and on the command line. This module must not import JAX."""

DETECTORS = ("auto", "gibbs", "tempering", "ep", "kbest", "lmmse", "zf", "ml", "sphere", "exhaustive")
