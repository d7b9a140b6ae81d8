"""The training of reduced cells."""
