"""The five sleep stages. A stage's code is its index."""

STAGES = ("W", "N1", "N2", "N3", "REM")
N_STAGES = len(STAGES)
UNSCORED = -1
EPOCH_SECONDS = 30
