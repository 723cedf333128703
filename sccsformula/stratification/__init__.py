"""Choosing strata of time: cross-validation, information and bias (Dewanji and Moolgavkar 2002)."""

from sccsformula.stratification.selection import select
from sccsformula.stratification.tradeoff import bias, information

__all__ = ["bias", "information", "select"]
