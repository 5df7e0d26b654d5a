"""From a study's files to one table."""
