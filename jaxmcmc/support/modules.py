"""Telling users' modules from ours."""

import dataclasses
from typing import Any

import equinox as eqx


def is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("jaxmcmc.")


def own_modules(value: Any) -> list[eqx.Module]:
    """The outermost modules in it whose classes the user wrote."""
    if isinstance(value, tuple | list):
        return [module for item in value for module in own_modules(item)]
    if not isinstance(value, eqx.Module):
        return []
    if not is_ours(value):
        return [value]
    return own_modules([getattr(value, field.name) for field in dataclasses.fields(value)])
