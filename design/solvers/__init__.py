"""Numerical methods that know nothing of agents: Riccati and Lyapunov equations, and spectra.

Each checks its own answer, or allows for rounding, so that a badly scaled problem is refused and
not answered wrongly. Sampled systems are given as Φ − I, which keeps its digits at short steps.
"""
