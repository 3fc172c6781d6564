"""The records of studies, and their copies in MLflow and Optuna."""
