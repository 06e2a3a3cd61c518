"""The general convex method. Start at `method`.

`conditioning` chooses coordinates and builds the `objective`, `douglas_rachford` iterates on it, `schedule`
decides what to try if the verifier is not satisfied, and `tangent` does all that again for the `derivative`.
"""
