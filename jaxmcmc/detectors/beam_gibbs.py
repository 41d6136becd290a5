BeamGibbs=None
