"""Checks a set-up before a study relies on it."""
