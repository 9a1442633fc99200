"""Figures of a run, a design and a sweep, for print and for notebooks.

`plot` checks its arguments without loading matplotlib. `drawing` then lays out the figure, and
`panels` or `plane` draw the view into it, from a `Scene` of the run. `design` and `sweep` draw
their own figures. All share `lines` and `style`.
"""
