"""Nastran's bulk data.

meshio cannot be used: it misreads elements in large fields, and ignores coordinate systems and
included files.
"""
