"""Periodic problems of one unit cell: effective stiffness and Bloch waves."""
