"""What every other package shares. It imports none of them, and nothing here is public."""
