"""One linear model of a whole network: its plants, controllers and links, and what it achieves.

`description` says what the network is made of, and `controllers` has each kind of controller.
`assembly` draws them into a `diagram`, which gives one sparse sampled system, a `loop`. Agents
that agree may still move together for ever, so `hidden_motion` first takes out the motion that the
error never shows. `forms` chooses how to compute: on the whole loop, over one period of a pattern,
or on one small loop per Laplacian eigenvalue. `figures` asks those for the certificate's figures.
"""
