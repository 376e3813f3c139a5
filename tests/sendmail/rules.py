def throttle(limit, action="queue", event="sendmail_message", extra="", name="out"):
    """Its window ends only when a test resets the key."""
    return (
        f'[throttle.{name}]\nfilter = "event={event}"\naction = "{action}"\n{extra}\n'
        f'buckets = [{{ max_count = {limit}, expire = "1d", align = "first-use" }}]\n'
    )


BY_SENDER = 'selector = "from"'
ANN = "ann@example.org"


def to(*numbers):
    return [f"r{number}@example.net" for number in numbers]
