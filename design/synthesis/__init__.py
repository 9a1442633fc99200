"""Choosing the gains."""
