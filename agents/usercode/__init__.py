"""Loading and guarding users' code, for plants and controllers alike."""
