"""Numerical routines that the groups share. They know nothing of the group contract."""
