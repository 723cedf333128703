"""`referents()` and `controls()`: the case-crossover and case-time-control designs."""
