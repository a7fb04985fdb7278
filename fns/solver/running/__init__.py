"""From a plan and right-hand sides to a result."""
