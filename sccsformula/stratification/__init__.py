"""What a stratification costs in variance and risks in bias (Dewanji and Moolgavkar 2002, section 3)."""

from sccsformula.stratification.tradeoff import bias, information

__all__ = ["bias", "information"]
