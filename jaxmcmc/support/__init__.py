"""Checks, array conversion, safe writing, tables and progress."""
