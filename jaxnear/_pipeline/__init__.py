"""One instance of a batch: `read`, `scale`, `solve` and verify, and report. `instance` joins the steps."""
