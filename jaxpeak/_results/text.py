"""Make names from users' data safe to print.

It takes any text and gives it with escapes. It imports nothing, since the command needs it before
it imports JAX. The manual explains what the command prints in docs/command.md, under "Output".
"""


def printable(text: str) -> str:
    """Return the text with escapes for the characters that a terminal would obey or hide."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
