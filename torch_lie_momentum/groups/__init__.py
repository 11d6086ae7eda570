"""The groups. `base` states the contract, and `declared` finds the group of a parameter."""
