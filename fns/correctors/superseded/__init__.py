"""`form=waves`. Standing waves have superseded it; it stays so that its checkpoints and keys work."""
