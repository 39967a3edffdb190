"""Numbers, times, lists and tables as messages spell them."""

from collections.abc import Collection, Sequence


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds >= 4 * 86400:
        return f"{round(seconds / 86400, 1):g} d"
    unit, size = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f"{seconds / size:.3g} {unit}"


def significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def rounded(value: float, digits: int, sign: str = "") -> str:
    """16110, and not 1.611e+04."""
    return f"{significant(value, digits):{sign}g}"


def share(count: int, total: int) -> str:
    """Never rounded to none or to all."""
    if count / total < 0.001:
        return "under 0.1%"
    if count / total > 0.999:
        return "100%" if count >= total else "over 99.9%"
    return f"{count / total:.1%}"


def listed(names: Collection[str], joint: str = "and", most: int | None = None) -> str:
    """Like "a, b and c", or past the `most`, "a, b and 3 more"."""
    shown = list(names)[:most]
    shown += [f"{len(names) - len(shown)} more"] if len(names) > len(shown) else []
    return f" {joint} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def printable(text: str) -> str:
    """A server's or a file's text, with nothing in it that a terminal would act on."""
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in text)


def aligned(rows: Sequence[Sequence[str]], right: Collection[int] = ()) -> list[str]:
    """A plain table in which no cell is cut or wrapped. The columns in `right` are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    forms = [f"{'>' if place in right else '<'}{width}" for place, width in enumerate(widths)]
    return ["  ".join(map(format, row, forms)).rstrip() for row in rows]
