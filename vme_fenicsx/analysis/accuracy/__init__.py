"""Estimates of the discretisation error: how wrong the mesh and the time step make a result."""
