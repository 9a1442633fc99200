"""What an agent controls: the nominal model, or a user's function, class, FMU or device."""
