"""One module for each table of a scenario, or for a few that belong together.

A module holds the table's record, `build_…` to read and check it, `…_table` to write it back, and
`describe_…` for its line in a notebook. So a new key touches that module alone. A new table also
needs a field of `Scenario` and an entry in `TABLES`, both in `scenario.py`.
"""
