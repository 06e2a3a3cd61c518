"""The iteration. `loop` joins a `step`, the rule for `rho`, `anderson`'s extrapolation and `stopping`.

`linearised_rounds` makes most steps cheaper, and `replacement` gains the last digits of a tight solve.
"""
