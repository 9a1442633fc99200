"""What the release offered, as fixtures that it wrote itself, and the tests that hold us to it."""
