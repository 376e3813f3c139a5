"""The Dovecot plugin, in real Dovecot 2.3 and 2.4."""
