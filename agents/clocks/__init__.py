"""What sets an agent's pace: its neighbours' samples, or the coordinator's clock."""
