"""Families other than the Gaussian, through normal stand-ins for their rows."""
