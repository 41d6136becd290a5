"""Ensembles of channels, and random problems on them at a given SNR."""

from .ensembles import Channel, Gaussian, Kronecker, Measured, Rician
from .transmission import Transmission, transmit

__all__ = ["Channel", "Gaussian", "Kronecker", "Measured", "Rician", "Transmission", "transmit"]
