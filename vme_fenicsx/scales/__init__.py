"""Tiles, the coarse space, the interface and the two-scale model."""
