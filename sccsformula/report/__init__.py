"""A study as an HTML page and as CSV files."""
