"""What takes the steps of a model. It needs only NumPy, SciPy, mpi4py and a C compiler."""
