"""`base(ratio)`: case-base sampling."""
