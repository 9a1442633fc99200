"""One module for each table of a scenario."""
