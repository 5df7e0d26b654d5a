"""Engine comparisons, simulation designs, studies and benchmarks."""
