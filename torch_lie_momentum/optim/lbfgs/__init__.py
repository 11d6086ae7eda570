"""L-BFGS on Lie groups. Pickles of earlier releases look for `LieLBFGS` here.

The `optimizer` sees its parameters as one `product`, and runs a `descent` on the `objective`, along
its `directions`. `gauss_newton` turns `Residuals` into a preconditioner.
"""

from .optimizer import LieLBFGS

__all__ = ["LieLBFGS"]
