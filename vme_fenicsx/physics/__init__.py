"""Energies, formulas, signals and the weak forms."""
