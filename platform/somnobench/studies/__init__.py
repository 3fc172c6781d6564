"""Searches, benchmarks and ablations, run through Ray Tune."""
