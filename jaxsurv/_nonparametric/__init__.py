"""Maximum likelihood over curves that jump."""
