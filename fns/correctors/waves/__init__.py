"""H for waves in a varying medium with absorbing sides."""
