"""The MQTT connection, in layers.

`client` is one session with a `broker`, with its own `framing` for speed. `reconnection` keeps such
a session alive, and `diagnosis` finds out why a broker ends one. `failover` picks among several
brokers by an `election`. `connection` puts these together as the transport that a driver uses.
"""
