"""Replicated studies: the harness that runs, stores and scores them."""
