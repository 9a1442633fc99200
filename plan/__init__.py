"""Compiles a scenario and its design into all that a run needs."""
