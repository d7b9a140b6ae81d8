"""The unit cell: its mesh, its faces and its fine space."""
