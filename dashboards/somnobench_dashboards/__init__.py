"""Reports and plots, made from result tables."""
