"""Maximum likelihood for any family and response, with a smooth baseline or none."""
