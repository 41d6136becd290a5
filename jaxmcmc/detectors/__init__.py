"""One file a detector, behind the interface in `base`."""
