"""The formats in which users keep matrices, graphs and tables. Nothing in a file is ever run.

`text` opens files. `arrays` tells the format of a file of matrices, and hands it to `mat`, `npz` or
`matlab`. MATLAB spelling is parsed by `expressions`, and evaluated by `arithmetic`. `delimited` and
`xlsx` reduce a table to `cells`, which `columns` reads for a profile, and `graphs` for a graph.
"""
