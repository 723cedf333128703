"""Case series from the OMOP common data model, in frames, files or a database."""
