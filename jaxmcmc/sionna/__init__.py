"""Our detectors as blocks of a Sionna receiver. They need the extra `jaxmcmc[sionna]`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
