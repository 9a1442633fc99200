"""What computes an agent's input from the samples that it hears.

`base` has the class that users subclass, and the interface that the control loop calls. `h2` is the
paper's protocol, and `static` a fixed gain. `own` makes a controller from a table of settings, and
checks all that it returns.
"""
