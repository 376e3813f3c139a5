"""The lines in which Postfix tells of a message, after the queue ID. No I/O."""

import re

# A quoted local part may hold anything, also what looks like the next field.
_ADDRESS = r'<((?:"(?:[^"\\]|\\.)*")?.*?)>'

# A short or long queue ID, or NOQUEUE. No word of Postfix's has a digit or a capital.
# The verdict of a proxy filter has neither.
QUEUE_ID = re.compile(r"((?=[a-z]*[0-9A-Z])[0-9A-Za-z]{3,32}): +|(?=proxy-)")
# sasl_sender is whatever the client likes, so nothing after it is believed.
CLIENT = re.compile(
    r"client=([^\s\[]*)\[([^\]]*)\](?::\w+)?(?:, sasl_method=([^,]*))?(?:, sasl_username=(.*?))?"
    r"(?:, sasl_sender=(.*))?(?:, orig_queue_id=(\w+))?(?:, orig_client=\S*)?$"
)
PICKUP = re.compile(rf"uid=(\d{{1,10}}) from={_ADDRESS}(?: orig_id=(\w+))?$", re.ASCII)
ACTIVE = re.compile(rf"from={_ADDRESS}, size=(\d{{1,15}}), nrcpt=(\d{{1,9}})[^>]*$", re.ASCII)
EXPIRED = re.compile(r"from=<.*>, status=")
DELIVERY = re.compile(
    rf"to={_ADDRESS}(?:, orig_to={_ADDRESS})?, relay=([^\s,\[]*)(?:\[([^\]]*)\])?(.*)"
)
# What an access rule, a header check, a milter or a proxy filter has done, and at which stage.
ACTION = re.compile(r"(?:milter-|proxy-)?(reject|hold|discard|accept): ([\w-]+)")
ENVELOPE = re.compile(rf"; from={_ADDRESS}(?: to={_ADDRESS})?(?: proto=|: |$)")
QUEUED_AS = re.compile(r"queued as (\w+)")

_QUOTED = re.compile(r'"((?:[^"\\]|\\.)*)"(@[^"]*|)')


def unquoted(address: str) -> str:
    """The log has an address as SMTP spells it, and a policy request as Postfix keeps it."""
    match = _QUOTED.fullmatch(address) if address.startswith('"') else None
    return re.sub(r"\\(.)", r"\1", match[1]) + match[2] if match else address
