"""The `Fit`, and what is read from it."""
