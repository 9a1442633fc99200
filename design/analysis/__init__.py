"""What given gains achieve: stability, costs, margins and the floor.

Most graphs split the network into one small loop, a mode, for each Laplacian eigenvalue. `modes`
has those in continuous time, and `sampled` as they run. `closed_loop` sums them, or takes the whole
loop of a directed graph. `margins` searches for the limits of stability. Nothing here chooses the
network's gains.
"""
