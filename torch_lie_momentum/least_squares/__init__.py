"""From the user's function to a step.

`residuals` and `variables` say what is to be solved, and the `plan` keeps what follows from that
structure. The `linearizer` takes each term's Jacobian from a `fused` kernel or from `jacobians`,
which gives a `model`. The `iterations` try its `steps`, as the `trust_region` decides. They run in
a compiled `loop`, or `batched` in tensor ops. `covariance` and `solution` start from the minimum.
"""
