"""What travels: topics, and the messages on them."""
