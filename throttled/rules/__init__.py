"""From an event to its charges: filters, keys, exemptions and limits. No I/O and no clock."""
