"""The method for a loss or a `Linear` set, whose proxes act on an image of X. Start at `method`.

`terms` writes the problem as a sum of such functions, and `lagrangian` minimises it by the Newton steps of
`newton`. The `derivative` is a problem of the same kind.
"""
