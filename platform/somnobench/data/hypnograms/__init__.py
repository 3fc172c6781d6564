"""Scoring files: from what a scorer saved to a stage for each epoch."""
