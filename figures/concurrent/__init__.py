"""Figures of concurrent fits and their comparisons."""
