"""What a problem is: the inputs, the whitened real model, constellations and status."""
