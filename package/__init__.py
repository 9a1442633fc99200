"""Distributed H2 control of linear agents, run as real processes over MQTT."""
