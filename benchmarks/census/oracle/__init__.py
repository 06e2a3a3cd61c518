"""Reference answers in double precision, from NumPy and SciPy alone. Nothing here imports jaxnear."""
