"""Waves in a varying medium with absorbing boundaries."""
