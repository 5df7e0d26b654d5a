"""Reading tables, formulas, validation and standardising."""
