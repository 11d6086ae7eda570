"""The optimizers. `base` runs a step; `momentum` and `adam` hold the maths."""
