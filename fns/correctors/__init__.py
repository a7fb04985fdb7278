"""Corrections H, with the networks that set them up from an operator."""
