"""The groups. `base` states the contract, and `lookup` finds the group of a parameter."""
