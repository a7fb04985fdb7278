"""The methods: each a named object that says what it would cost, or why it does not suit, and sets itself up."""
