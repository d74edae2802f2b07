"""Run the Python examples of Markdown files. Those of one file share their variables."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

pages = {name: Path(name).read_text(encoding="utf-8") for name in sys.argv[1:]}
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    for name, text in pages.items():
        variables = {}
        examples = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
        for number, example in enumerate(examples, 1):
            exec(compile(example, f"{name}, example {number}", "exec"), variables)
        print(f"{name}: ran {len(examples)} examples")
