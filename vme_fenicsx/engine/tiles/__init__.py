"""The tiles of a rank, and the batches that compute their internal force."""
