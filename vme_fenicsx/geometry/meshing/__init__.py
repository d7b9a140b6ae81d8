"""Tetrahedra for the solid in a closed surface, with the same mesh on opposite faces."""
