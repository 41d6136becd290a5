"""Operators over all 2^N states, shared by `mixing` and `tuning`."""
