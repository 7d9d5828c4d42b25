"""Curves, and the quantities that follow from them, with their bands."""
