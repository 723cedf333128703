"""`cohort(id)`: Poisson and risk-set models of everybody, and their predictions."""
