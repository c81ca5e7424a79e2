"""Texts from users and their programs, made safe to show."""


def printable(text: object, keep: str = "\n\t") -> str:
    """Show control characters as escapes, so that stored text cannot drive a terminal."""
    if (text := str(text)).isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)
