"""From a recipe and a split to a stored fit. No Ray in here."""
