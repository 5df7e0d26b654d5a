"""Replicated studies: the harness, and the papers' studies that run on it."""
