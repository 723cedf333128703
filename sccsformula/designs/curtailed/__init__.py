"""`curtailed()`: the case series for events that stop later exposure."""
