"""Show the examples in docstrings as code on the site. Markdown would read `>>>` as a quotation."""

import re

import griffe

# An example starts with a prompt at the left margin, and runs to the next empty line.
_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class FenceDoctests(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
