"""What `simulate` runs on. It shares no step code with the agents, and so is a check on them.

`simulation` takes a plan through its steps in blocks. `protocol` is one step of all agents in
matrix form, made of the `observers`, the `laws`, users' own code, and the `exchange` of samples.
`links` and `channel` decide which samples count. Where all of that is linear, `loop` has
`lifted_system` take a whole block with a few large products. Otherwise it goes step by step.

Signals are by entry and agent, since products are quickest with the agents as columns. A block
of them has the step in front.
"""
