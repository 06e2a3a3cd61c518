"""Semismooth Newton methods on the dual of a projection."""
