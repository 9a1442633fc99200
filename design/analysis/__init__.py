"""What given gains achieve: costs, margins and the floor."""
