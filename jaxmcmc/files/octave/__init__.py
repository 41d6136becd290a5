"""Octave's own formats: its text, which a plain `save` writes, and `-binary`."""
