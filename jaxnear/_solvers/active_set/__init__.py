"""Lawson and Hanson's active-set method, for bounds, fixed entries and sums along one axis.

`sweeping` runs it on a Gram matrix, and is the quick `method` for small parts. `pivoting` runs it without
squaring the condition number, and is the `fallback` for every polyhedron that it has room for.
"""
