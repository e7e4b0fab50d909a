"""Runs notebooks, and stores them with small outputs: `python notebooks/refresh.py [FILE ...]`."""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

WIDGET = "application/vnd.jupyter.widget-view+json"
MOST_PIXELS = 900


def smaller(png):
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    image.thumbnail((MOST_PIXELS, 2 * MOST_PIXELS), Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(
        stored := io.BytesIO(), "png", optimize=True
    )
    return base64.b64encode(stored.getvalue()).decode()


def lasts(output):
    """A progress bar leaves a widget, an empty block or lines on standard error."""
    data = output.get("data", {})
    is_empty = bool(data) and not data.get("text/plain", "").strip()
    return WIDGET not in data and not is_empty and output.get("name") != "stderr"


def refresh(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        place = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=900, resources=place, record_timing=False).execute()
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in cell.outputs:
            if "Warning" in output.get("text", ""):
                sys.exit(f"{path.name} warns: {output['text']}")
            if "image/png" in output.get("data", {}):
                output.data["image/png"], output.metadata = smaller(output.data["image/png"]), {}
        cell.outputs = list(filter(lasts, cell.outputs))
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(name))
