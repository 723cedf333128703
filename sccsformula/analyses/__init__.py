"""Analyses that take a fit of any design, or make many."""
