"""One module for each format in which users keep matrices, graphs and tables."""
