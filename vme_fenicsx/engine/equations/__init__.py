"""The equations of motion, and the ways to couple their two scales."""
