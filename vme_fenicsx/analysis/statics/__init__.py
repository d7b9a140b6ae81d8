"""Equilibrium, its stability, and small vibrations about it.

Every rank holds whole vectors. The ranks share the elements, the matrices and their factors.
A *nodal* vector has the values of each tile in turn, so shared nodes appear in it several times.
"""
