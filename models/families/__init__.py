"""The distributions of a response, one a module."""
