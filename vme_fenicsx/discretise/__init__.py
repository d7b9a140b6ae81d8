"""From the tables of a case to a `Model`, with FEniCSx. `case.py` has the way through."""
