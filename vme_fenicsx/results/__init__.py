"""Observers of a run, and the files that they write and read."""
