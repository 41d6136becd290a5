"""Operators over all states, shared by `mixing` and `tuning`."""
