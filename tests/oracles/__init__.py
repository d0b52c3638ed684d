"""Dense textbook versions of the estimators, which share no code with the package."""
