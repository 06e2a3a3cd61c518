"""JAX plumbing that knows nothing of matrices: pytrees, loops, batches and implicit derivatives."""
