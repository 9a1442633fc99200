"""Figures of a run, for print and for notebooks."""
