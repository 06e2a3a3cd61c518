"""One folder or file for each method. None imports another: `_pipeline/plan.py` combines them."""
