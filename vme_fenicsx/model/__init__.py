"""A discretised case as frozen data. It needs no library but NumPy and SciPy."""
