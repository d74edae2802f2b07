"""Run the Python examples of Markdown files. Those of one file share their variables."""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pages", nargs="+")
parser.add_argument("--pictures", metavar="FOLDER", help="keep the files that the examples save")
options = parser.parse_args()
pages = {name: Path(name).read_text(encoding="utf-8") for name in options.pages}
with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(options.pictures or scratch):
    for name, text in pages.items():
        variables = {}
        examples = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
        for number, example in enumerate(examples, 1):
            exec(compile(example, f"{name}, example {number}", "exec"), variables)
        print(f"{name}: ran {len(examples)} examples")
