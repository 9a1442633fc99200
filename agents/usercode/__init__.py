"""Loading and guarding users' code, for plants and controllers alike.

`code` finds the class or function that a table names, and `modules` imports it. `calls` runs it
with a timeout, and `checks` looks at what goes in and comes out. `fingerprint` tells whether the
code has changed since a checkpoint. `sharing` keeps the agents of one process apart.
"""
