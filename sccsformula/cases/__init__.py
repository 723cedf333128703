"""Cutting the tables down to the cases before they are enrolled. `narrowing.py` shows the whole step."""
