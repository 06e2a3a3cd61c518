"""The judge of every answer. It knows the problem and its sets, and nothing of any method."""
