"""The geometry of each set that is not convex: its points, and f to second order around one."""
