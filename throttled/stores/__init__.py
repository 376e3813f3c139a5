"""Where counts are kept. Stores know nothing of mail."""
