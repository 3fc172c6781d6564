"""Carries plans out on Ray."""
