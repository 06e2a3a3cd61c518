"""What runs a solver. It knows none of them, and serves answers and tangents alike.

`method` is the protocol, `loop` the one loop that retries, and `relay` the rule by which a quick method hands
over to its `fallback`. `goal` holds what those two exchange, and `run` is the entry point.
"""
