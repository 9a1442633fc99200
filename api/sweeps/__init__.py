"""Sweeps: one simulation for each combination of some keys' values and each seed."""
