"""From an operator to the methods that will be tried."""
