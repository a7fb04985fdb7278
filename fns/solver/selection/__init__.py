"""Which method runs: the table, the work model, switching, and reuse along a sequence."""
