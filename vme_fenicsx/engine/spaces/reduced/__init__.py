"""The functions and the mass of reduced tiles."""
