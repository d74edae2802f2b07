"""Names from users' data, made safe to print. The command needs this before it imports JAX."""


def printable(text: str) -> str:
    """With escapes for the characters that a terminal would obey or hide."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
