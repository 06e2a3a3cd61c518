"""The quick method for any convex sets and penalty. Start at `method`, which runs `douglas_rachford`.

`published` is the iteration of Li and Lim. Both have the `derivative`, and the tests in `stopping`.
"""
