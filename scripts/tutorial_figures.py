"""Run the tutorial's code, and store the figures that it saves beside the manual.

Usage: python scripts/tutorial_figures.py
"""

import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

DOCS = Path(__file__).absolute().parents[1] / "docs"

if __name__ == "__main__":
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text(), re.M | re.S)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec("\n".join(blocks), {})
        for figure in Path().glob("tutorial-*.png"):
            shutil.copy(figure, DOCS / "images")
