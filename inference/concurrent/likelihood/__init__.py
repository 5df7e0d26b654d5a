"""A family bound to the data, and the normal pseudo-observations that it gives."""
