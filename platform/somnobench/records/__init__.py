"""What a study stores of itself and its runs. MLflow and Optuna's database hold copies."""
