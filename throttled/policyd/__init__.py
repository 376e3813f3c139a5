"""`throttled policyd`: stands in for policyd-rate-limit 1.1, on that program's own table.

A request goes from `source` through `counter`, which never waits long, to a `link` to the database,
which runs a transaction of `table` in a thread.
"""
