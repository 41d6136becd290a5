from .mimo import Detector as Detector
from .ofdm import OFDMDetector as OFDMDetector
