"""What several folders of tests share: real brokers and processes, and a network in memory."""
