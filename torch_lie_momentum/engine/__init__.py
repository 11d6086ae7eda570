"""Runs a step, and knows no algorithm.

A `plan` takes a param group through `admission`, keeps a `slot` of facts for each parameter, and
has `batching` sort them; `reuse` tells when the last step's sorting still holds. `run` sends each
`batch` down `kernel_path` or `tensor_path`, through `staging` where the `gate` does not pass its
tensors as they lie.
"""
