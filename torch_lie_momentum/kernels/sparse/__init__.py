"""The loops of the sparse factorization."""
