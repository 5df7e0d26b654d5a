"""The laws of a response, one a module."""
