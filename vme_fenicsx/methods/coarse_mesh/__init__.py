"""The choice of the coarse mesh that the faces of the tiles follow."""
