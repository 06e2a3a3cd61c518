"""The judge of every answer and derivative. It knows the problem and its sets, and nothing of any method.

An *error ratio* is an estimated error over the largest that is allowed, so at most 1 passes. A *part* is a
column or a row of X that is a problem of its own, or else all of X. Each part is judged by itself.
"""
