"""Telling users' modules from ours."""

import dataclasses
from typing import Any

import equinox as eqx


def is_own(value: Any) -> bool:
    """Whether it is or holds a module of a class that the user wrote."""
    if isinstance(value, tuple | list):
        return any(map(is_own, value))
    if not isinstance(value, eqx.Module):
        return False
    is_ours = type(value).__module__.startswith("jaxmcmc.")
    return not is_ours or is_own([getattr(value, f.name) for f in dataclasses.fields(value)])
