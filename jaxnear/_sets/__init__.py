"""The constraints, and the blocks that they are fused into. A block is a function with a prox."""
