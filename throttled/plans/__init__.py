"""`limits_from`: each key's plan or limit, from a file, an SQL query or a Redis hash.

A child process reads a source and packs its rows into one block of bytes, in which the daemon looks
keys up. So however many rows there are, the daemon makes, collects and frees no object for them,
loads no database driver, and can end a read that hangs.
"""
