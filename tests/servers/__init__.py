"""Real servers for the tests, each with its own config in a temporary folder."""
