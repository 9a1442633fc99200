"""What computes an agent's input from the samples that it hears."""
