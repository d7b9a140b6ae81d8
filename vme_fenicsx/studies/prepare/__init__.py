"""`vme prepare`: a discretised model in a file, which runs without FEniCSx."""
