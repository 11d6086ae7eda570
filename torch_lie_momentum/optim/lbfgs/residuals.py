"""Pickles of earlier releases look for these two here."""

from ...least_squares.residuals import Input, Residuals

__all__ = ["Input", "Residuals"]
