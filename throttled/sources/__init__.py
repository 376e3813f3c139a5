"""Sources turn requests into events, and carry decisions out. They know nothing of stores."""
