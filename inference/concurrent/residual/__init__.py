"""The residual's parts, and the likelihood with them integrated out."""
