"""Answers beyond a run's fields: bands, effective properties, transmission, errors, pictures."""
