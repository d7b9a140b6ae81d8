"""Reduced cells: their training, their storage, the model that steps them, and its audit."""
