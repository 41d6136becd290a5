"""Batched MCMC detection for MIMO systems and integer least squares. Start with `detect`."""

import lazy_loader

# The names in __init__.pyi load on first use, so that `jaxmcmc --help` need not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# `from jaxmcmc import *` must not hide Sionna itself.
__all__ = [name for name in __all__ if name != "sionna"]
__version__ = "0.4.0"
