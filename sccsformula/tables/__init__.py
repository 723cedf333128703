"""One model of a printed table, and a writer for each format."""
