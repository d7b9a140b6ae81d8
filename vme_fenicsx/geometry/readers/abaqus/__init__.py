"""Abaqus input files. meshio cannot be used: it ignores parts, instances and sections."""
