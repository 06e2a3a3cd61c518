"""The solvers. `choice` says which one a problem gets, and `interface` what each must provide."""
