"""Models that choose their own settings."""
