"""The shape of a unit cell: files and built-in shapes, and their meshes."""
