"""The sources of a graph. Each is reduced to `Links`, from which `[graph]` builds the `Graph`.

`files` tells a file's format from its content, and refuses the `other_formats` by name. A table may
be an edge list, a matrix or an adjacency list: each of those says how well it fits, and `tables`
chooses. `likely_mistakes` then warns of what was read soundly, but was perhaps not meant.
"""
