"""Removes studies and datasets, and keeps what others still need."""
