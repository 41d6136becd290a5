"""Monte Carlo runs: error rates over a grid of SNR, α and detectors."""
