"""Runs the step of a first-order optimizer, and knows no algorithm.

A `plan` admits the parameters of a param group, keeps a `slot` of facts for each, and has
`batching` sort them; `reuse` tells when the last step's sorting still holds. `run` sends each
`batch` down `kernel_path` or `tensor_path`, through `staging` where a kernel cannot take its
tensors as they lie.
"""
