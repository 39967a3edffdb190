"""Errors that a user can mend. The command line prints them without a traceback and exits with 2."""

from collections.abc import Iterable
from difflib import get_close_matches


class StirsenseError(ValueError):
    """Bad input. The message names the cause."""


class ConfigError(StirsenseError):
    """A configuration that cannot be used."""


class ReadingRefused(StirsenseError):
    """A late reading that cannot be applied or withdrawn."""


class OnlyRecordable(ReadingRefused):
    """A result that cannot be applied, but can be recorded and scored."""


def suggestion(name: str, known: Iterable[str], title: str = "known") -> str:
    """The end of a message about an unknown name: the nearest known one, or else a list of them."""
    names = [each for each in known if each.isprintable()]  # they may come from a file or a server
    folded = {each.casefold(): each for each in names}
    if nearest := get_close_matches(name.casefold()[:100], folded, n=1):
        return f"; did you mean {folded[nearest[0]]!r}?"
    return f"; {title}: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}" if names else ""
