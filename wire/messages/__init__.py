"""What travels: topics, and the messages on them. docs/protocol.md describes each key.

Messages are frozen records, which `codec` checks once as they arrive. `plan` is what one agent is
told, and `manifest` the same for the whole network. `running` has what members repeat during a run.
A reader skips keys that it does not know, so a new key needs a default and, if an older agent would
go wrong without it, a feature.
"""
