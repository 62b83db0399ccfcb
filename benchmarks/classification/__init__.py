"""`Classifier` beside MiniRocket."""
