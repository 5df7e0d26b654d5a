"""From clock times and dates to numbers, and back."""
