"""What is known of the events that Postfix and Dovecot cause."""

from throttled.rules.event import Event

LOGIN_FAILED, LOGIN_SUCCEEDED = LOGIN_EVENTS = ("login_failed", "login_succeeded")

# XCLIENT starts a session afresh.
POSTFIX_STAGES = {
    "CONNECT": "postfix_connect",
    "XCLIENT": "postfix_connect",
    "HELO": "postfix_helo",
    "EHLO": "postfix_helo",
    "MAIL": "postfix_mail",
    "RCPT": "postfix_rcpt",
    "DATA": "postfix_data",
    "BDAT": "postfix_data",
    "END-OF-MESSAGE": "postfix_end_of_message",
    "VRFY": "postfix_vrfy",
    "ETRN": "postfix_etrn",
}
MESSAGE_STAGES = frozenset(
    ("postfix_mail", "postfix_rcpt", "postfix_data", "postfix_end_of_message")
)
STAGES_WITH_QUEUE_ID = frozenset(("postfix_data", "postfix_end_of_message"))
POSTFIX_MESSAGE = "postfix_message"
SENDMAIL_MESSAGE = "sendmail_message"
POSTFIX_EVENTS = (*dict.fromkeys(POSTFIX_STAGES.values()), POSTFIX_MESSAGE)
POSTFIX_FIELDS = frozenset(
    """
    country
    event user remote_ip recipients bounce request protocol_state protocol_name helo_name queue_id
    sender recipient recipient_count client_address client_name client_port reverse_client_name
    instance size etrn_domain stress sasl_method sasl_username sasl_sender ccert_subject
    ccert_issuer ccert_fingerprint ccert_pubkey_fingerprint encryption_protocol encryption_cipher
    encryption_keysize policy_context server_address server_port compatibility_level mail_version
    """.split()  # noqa: SIM905
)

_NO_MESSAGE = frozenset(("sender", "recipient", "recipient_count", "size"))
# For each known event, the fields that a rule may well ask for, but that it never has.
LACKING_FIELDS: dict[str, frozenset[str]] = {
    "postfix_connect": _NO_MESSAGE | {"user", "helo_name"},
    "postfix_helo": _NO_MESSAGE,
    "postfix_mail": frozenset(("recipient", "recipient_count")),
    "postfix_rcpt": frozenset(("recipient_count",)),
    "postfix_data": frozenset(),
    "postfix_end_of_message": frozenset(),
    "postfix_message": frozenset(),
    "postfix_vrfy": frozenset(("recipient_count", "size")),
    "postfix_etrn": _NO_MESSAGE,
    LOGIN_FAILED: _NO_MESSAGE,
    LOGIN_SUCCEEDED: _NO_MESSAGE,
    SENDMAIL_MESSAGE: frozenset(("remote_ip", "helo_name")),
    "imap_command_finished": _NO_MESSAGE,
    "pop3_command_finished": _NO_MESSAGE,
    "lmtp_command_finished": frozenset(("user",)),
    "submission_command_finished": _NO_MESSAGE,
    "smtp_server_command_finished": frozenset(),
    "mail_delivery_finished": frozenset(("recipient", "recipient_count", "size")),
}


def is_delivery(event: Event) -> bool:
    """Whether its `user` is the one who gets the mail."""
    return bool(event.get("event", "").startswith("mail_delivery_"))


def is_login(event: Event) -> bool:
    return event.get("event") in LOGIN_EVENTS
