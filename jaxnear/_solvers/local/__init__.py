"""A local minimum on a set that is not convex, by trust regions on its manifold."""
