"""Writing, reading, exporting and replaying recordings, which are MCAP files.

`format` defines the messages. On the way in, `live` listens to a broker, `recorder` chooses what
belongs to the run, and `writer` writes it. On the way out, `reader` checks the whole file once, and
`loader` then makes arrays of it, in blocks of steps. `export` and `replay` work on those blocks.
`replay` goes through `agent_replay`, or for laws and per-link models through `protocol_replay`.
"""
