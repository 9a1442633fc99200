"""The sources of a graph. Each is reduced to `Links`, from which `[graph]` builds the `Graph`."""
