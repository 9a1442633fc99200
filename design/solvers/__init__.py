"""Riccati and Lyapunov equations, and spectra."""
