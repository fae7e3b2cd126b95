"""Moments, sets of samples and stopping rules, in plain NumPy."""
