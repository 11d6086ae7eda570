"""What several benchmarks share: peers, cases, timing and tables."""
