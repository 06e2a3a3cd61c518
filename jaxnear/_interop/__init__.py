"""Reading the objects of NumPy, pandas and Flax. The last two are optional, and are never imported."""
