"""The parts of the residual, one declaration a module."""
