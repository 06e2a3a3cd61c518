"""Closed forms: a few factorisations, and iterative refinement where the verifier asks for it."""
