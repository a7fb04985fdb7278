"""Smoothers Φ, one per module."""
