"""The unknowns of a model: coarse patches, traces, and the interface between tiles."""
