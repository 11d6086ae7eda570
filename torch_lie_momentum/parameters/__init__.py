"""Checks parameters and their state, for every optimizer, and says where their numbers are.

`admission` runs the `checks` of a parameter and fits its `state`. The `gate` decides whether a
tensor's address may reach a kernel. `placement`, `split` and `agreement` deal with several ranks.
"""
