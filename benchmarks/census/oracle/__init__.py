"""Reference answers in double precision, from NumPy, SciPy and CVXPY. Nothing here imports jaxnear."""
