"""Control laws and goals as equations. They are parsed, never run, and become a few matrices.

`formats.expressions` gives a text's tree. `signals` evaluates that over linear forms, in the
names that `scope` provides. `compiler` holds the rules for a whole law, and lays its forms out as
a `Law` or a `Goal`. `network` does that for all agents, and checks what linked ones share.
`source` shows a fault at its place in the text.

A text is evaluated twice. First the step and the gains are unknown, which already settles every
size and what depends on what. Once they are known, the same code gives the matrices.
"""
