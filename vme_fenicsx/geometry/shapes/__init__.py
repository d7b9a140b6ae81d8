"""The built-in parametric cells.

Each meshes a part of the cell and mirrors it where it can, so that opposite faces match exactly
and the mesh has the symmetry of the shape.
"""
