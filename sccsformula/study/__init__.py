"""Study files: their statements, and how a study is checked, run and written out."""
