"""What each release offered, as fixtures that it wrote itself, and tests that hold us to it."""
