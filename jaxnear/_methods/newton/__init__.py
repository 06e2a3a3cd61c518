"""Semismooth Newton methods: on the dual of a projection, and on a small augmented Lagrangian."""
