"""The case file: its schema, and the simulation built from it."""
