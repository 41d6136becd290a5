from .ldpc import LDPCLink as LDPCLink
from .mimo import Detector as Detector
from .ofdm import OFDMDetector as OFDMDetector
