"""From an event to a decision, and what admins see of that and do to it."""
