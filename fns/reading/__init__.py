"""From a user's matrix to what the plan needs, one way: entries → layout → rows → facts."""
