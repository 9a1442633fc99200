"""Writing, reading, exporting and replaying recordings."""
