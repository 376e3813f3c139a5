"""`limits_from` for the commands that work without a daemon."""

from throttled.config.loader import Config


def load_rows(config: Config) -> tuple[list[str], list[str]]:
    """Read every source and put its rows in force. Returns the errors and the warnings.

    A server that cannot be read is only a warning: it may be down, or closed to this host.
    """
    errors: list[str] = []
    warnings: list[str] = []
    for name, plans in config.plans.items():
        from throttled.plans.reading import read_now
        from throttled.plans.sources import FileSource, ReadError

        try:
            warnings += [f"throttle {name}: {warning}" for warning in read_now(plans)]
        except ReadError as error:
            problems = errors if isinstance(plans.source, FileSource) else warnings
            problems.append(f"throttle {name}: cannot read {error}")
    return errors, warnings
