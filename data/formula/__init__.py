"""From a table to the columns that a formula names."""
