"""Rising curves of a few parameters."""
