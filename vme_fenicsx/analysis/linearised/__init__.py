"""The force and the tangent of deformed tiles, for all that solves with a matrix."""
