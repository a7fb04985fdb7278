"""The learned H for waves."""
