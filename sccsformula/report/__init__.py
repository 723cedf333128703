"""A study as a web page, a Word file and CSV files."""
