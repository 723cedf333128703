"""`censored()`: the case series for events that shorten observation."""
