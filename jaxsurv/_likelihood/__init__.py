"""Smooth likelihoods: their two assemblers, their starting values and their tuning."""
