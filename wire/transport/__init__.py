"""How it travels: the broker's address, the connection, the client and MQTT framing."""
