"""The functional linear concurrent model."""
