"""Models that keep the two scales apart: the implicit fine scale, and the operator split."""
