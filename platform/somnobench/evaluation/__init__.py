"""Splits, metrics and statistics, all with the subject as the unit."""
