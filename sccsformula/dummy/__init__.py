"""What a study's models need of their tables, and invented tables that have it."""
