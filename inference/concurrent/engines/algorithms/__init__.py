"""What several engines share, and the parts of engines that load JAX."""
