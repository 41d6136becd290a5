"""`detect`, and the detectors that it runs: one in each file, behind the interface in `base`."""
