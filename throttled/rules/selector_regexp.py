"""The selector step `regexp`, with Rspamd's syntax and results.

The texts are a stranger's, and the daemon has one thread. So the engine is RE2, whose time is at
worst the text's length times the pattern's size, and one event may use only so much of that.
"""

import itertools
import re

# In RE2's instructions, of which a letter takes one, and a Unicode class over a thousand.
MAX_PATTERN_SIZE = 3000
MAX_GROUPS = 16
# In bytes times instructions. A search also has a fixed price, which bounds their number.
_WORK_PER_EVENT = 5_000_000
_WORK_PER_SEARCH = 1000
_OPENING = re.compile(r"/(?=.)|m[!-/:-@\[\]-`{-~]", re.DOTALL)
_FLAGS = re.compile(r"[imsxurOL]*g?")
_IGNORED_WHEN_EXTENDED = re.compile(
    r"(\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]\\])*+\]?)|\s|#[^\n]*", re.DOTALL
)


class Regexp:
    """A bare pattern, `/pattern/flags`, or `m{pattern}flags` for one that must match all the text.

    Raises ValueError.
    """

    def __init__(self, source: str) -> None:
        try:
            import re2
        except ImportError:
            raise ValueError(
                "regexp needs google-re2: install throttled with its extra, mail-throttled[regexp]"
            ) from None
        pattern, flags, self._whole = _split(source)
        if "x" in flags:
            pattern = _IGNORED_WHEN_EXTENDED.sub(lambda found: found[1] or "", pattern)
        if modes := "".join(flag for flag in "ims" if flag in flags):
            pattern = f"(?{modes}){pattern}"
        options = re2.Options()
        options.log_errors = False
        options.max_mem = 1 << 20
        # As in Rspamd, a pattern sees bytes unless it has the flag u.
        if flags.rfind("u") <= flags.rfind("r"):
            options.encoding = re2.Options.Encoding.LATIN1
        try:
            self._compiled = re2.compile(pattern.encode(), options)
        except re2.error as error:
            reason = error.args[0].decode(errors="replace")[:100]
            raise ValueError(
                f"regexp: {reason}; patterns have RE2's syntax, which has no look-around, "
                "back-references or possessive repeats"
            ) from None
        self._size: int = self._compiled.programsize
        if self._size > MAX_PATTERN_SIZE or self._compiled.groups > MAX_GROUPS:
            raise ValueError(
                f"regexp: a pattern may have at most {MAX_GROUPS} groups, and about "
                f"{MAX_PATTERN_SIZE} characters once its repeats are written out"
            )

    def matches(self, texts: list[str]) -> list[str]:
        """Each match, followed by its groups up to the first that took no part."""
        found: list[str] = []
        work = _WORK_PER_EVENT
        for text in texts:
            rest = text.encode()
            while rest:
                if work < self._size:
                    return found
                searched = rest[: work // self._size]
                work -= len(searched) * self._size + _WORK_PER_SEARCH
                match = self._compiled.search(searched)
                if not match or (self._whole and match.span() != (0, len(rest))):
                    break
                groups = itertools.takewhile(_took_part, (match[0], *match.groups()))
                found += (group.decode(errors="backslashreplace") for group in groups)
                # Rspamd searches what is left as a text of its own, so ^ matches again there.
                rest = rest[match.end() :] if match[0] else b""
        return found


def _took_part(group: bytes | None) -> bool:
    return group is not None


def _split(source: str) -> tuple[str, str, bool]:
    """The pattern, its flags, and whether it must match all the text."""
    opening = _OPENING.match(source)
    if not opening:
        return source, "", False
    closer = opening[0][-1].replace("{", "}")
    pattern, closed, flags = source[opening.end() :].rpartition(closer)
    if not closed or not _FLAGS.fullmatch(flags):
        raise ValueError(
            f'regexp: a pattern that starts with "{opening[0]}" must end with "{closer}" and any '
            "of the flags i, m, s, u and x; if that is part of the pattern, write /PATTERN/"
        )
    return pattern, flags, opening[0] != "/"
