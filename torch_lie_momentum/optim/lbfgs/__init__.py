"""L-BFGS on Lie groups. Pickles of earlier releases look for `LieLBFGS` here."""

from .optimizer import LieLBFGS

__all__ = ["LieLBFGS"]
