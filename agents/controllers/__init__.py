"""What computes an agent's input from the samples that it hears.

`base` has the class that users subclass, and the interface that the control loop calls. `h2` is the
paper's protocol, `law` a linear law from the plan, and `static` a fixed gain. `substitutes` has
their rules for missing samples. `own` makes a controller from a table of settings, and checks all
that a user's class returns.
"""
