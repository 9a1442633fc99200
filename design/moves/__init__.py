"""Least-effort motion of the nominal model: to a target, through rows, or to a new offset.

`least_effort` plans a move as a few segments, each of which gives its input in closed form.
`shaping` keeps it between its rows, `smoothing` lets it miss noisy ones, and `outputs` lets it name
entries of y. `segments` evaluates them at any step without running through the steps before it.
"""
