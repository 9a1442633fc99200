"""The plant, the graph and the options of a design, each checked once."""
