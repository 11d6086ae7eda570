"""Runs a step, and knows no algorithm.

A `plan` checks a param group, keeps a `slot` of facts for each parameter, and sorts them into
batches. `run` sends each `batch` down `kernel_path` or `tensor_path`, through `staging` where the
`gate` does not pass its tensors as they lie.
"""
