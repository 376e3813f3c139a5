"""Postfix's logs as one more source of requests, on the log's own clock.

files → syslog → spool (by time) → postfix_lines → arrivals → spool (by arrival) → player → tally
"""
