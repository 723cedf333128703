"""`aalen(id)`: the additive model with gamma frailties (Elgmati et al. 2008)."""
