"""A dolfinx space for each scale of the unit cell, and the interpolation matrix between them."""
