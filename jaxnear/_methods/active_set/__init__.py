"""The exact method for bounds, fixed entries and sums along one axis."""
