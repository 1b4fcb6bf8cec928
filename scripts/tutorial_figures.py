"""Draw the tutorials' pictures again, by running their own examples.

python scripts/tutorial_figures.py
"""

import contextlib
import re
import runpy
import shutil
import tempfile
from pathlib import Path

TUTORIALS = Path(__file__).resolve().parents[1] / "docs" / "tutorials"


def draw(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        script = Path(folder, "examples.py")
        examples = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
        script.write_text("\n".join(examples), encoding="utf-8")
        runpy.run_path(str(script), run_name="__main__")
        for picture in Path(folder).glob("*.png"):
            if f"]({picture.name})" in text:
                print("drew", shutil.copy(picture, page.parent))


if __name__ == "__main__":
    for page in sorted(TUTORIALS.glob("*.md")):
        if ".png)" in page.read_text(encoding="utf-8"):
            draw(page)
