"""What `simulate` runs on. It shares no step code with the agents, and so is a check on them.

Signals are by entry and agent, since products are quickest with the agents as columns. A block
of them has the step in front.
"""
