"""Promotion to the MLflow registry, and staging with registered models."""
