"""Least-effort motion of the nominal model: to a target, through rows, or to a new offset."""
