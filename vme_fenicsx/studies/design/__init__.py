"""Gradients of results, and the search for the best design."""
