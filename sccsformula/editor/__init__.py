"""The language in editors and notebooks. Nothing here knows a term by name."""
