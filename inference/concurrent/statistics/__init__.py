"""What an engine reads of the data."""
