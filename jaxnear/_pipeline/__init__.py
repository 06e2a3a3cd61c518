"""The steps of a solve: `read`, `reduce`, `scale`, `plan`, `solve` and verify, and report.

`instance` joins them for one problem of a batch, and `stages` compiles and runs that.
"""
