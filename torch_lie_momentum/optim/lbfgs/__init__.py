"""L-BFGS on Lie groups. Pickles of earlier releases look for `LieLBFGS` here.

The `optimizer` sees its parameters as one `product`, and from a `start` runs a `descent` on the
`objective`. That takes `directions` from the `secants`, and a `line_search` along each. The Newton
`decrement` decides the status. `gauss_newton` turns `Residuals` into one of the `preconditioners`.
"""

from .optimizer import LieLBFGS

__all__ = ["LieLBFGS"]
