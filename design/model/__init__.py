"""The plant, the graph and the options of a design.

Each is a frozen value that is checked once, where it is built, and trusted from then on. `plant`
takes matrices, weights and other libraries' models, with the help of `conversions`. `graph` takes
edges, matrices and families, with the help of `edges` and `connectivity`. `integral` enlarges a
plant by its integrators, and `fleet` holds the plants that differ from the nominal one.
"""
