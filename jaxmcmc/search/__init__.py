"""The parts of a search: Gaussian stand-ins, ordering, beams, and weighing a list."""
