"""What an agent controls: the nominal model, or a user's function, class, FMU or device.

`base` has the class that every plant subclasses, and the nominal model. Each other kind has a file
with a `Recipe`, which checks its settings and starts it. `own` picks the recipe for a table of
settings, and checks all that the plant returns.
"""
