"""How our pictures are told from a user's."""

# FORWARD: delete this file once all pictures are saved through `outputs.output`.

import re
from pathlib import Path

from PIL import Image

from mfg_agents.plots.style import SIGNATURE

# Release 0.1.0 signed nothing. Its figures were grids of panels of these sizes in pixels, plus a margin.
_UNSIGNED_PANELS = ((540, 400), (480, 400), (400, 320), (400, 105), (340, 270))
_UNSIGNED_MARGIN = (80, 30)
_UNSIGNED_LAST_FRAME_MS = 1500


def _is_grid_of(size: tuple[int, int], panel: tuple[int, int]) -> bool:
    # Matplotlib rounds down, which can cost one pixel.
    sides = zip(size, _UNSIGNED_MARGIN, panel, strict=True)
    return all(side > length and (side - margin + 1) % length <= 1 for side, margin, length in sides)


def _is_our_bitmap(path: Path) -> bool:
    with Image.open(path, formats=("PNG", "GIF")) as image:
        if image.format == "GIF":
            if image.info.get("comment") == SIGNATURE.encode():
                return True
            image.seek(getattr(image, "n_frames", 1) - 1)
            return image.tell() > 0 and image.info.get("duration") == _UNSIGNED_LAST_FRAME_MS
        software = str(image.info.get("Software", ""))
        has_our_size = any(_is_grid_of(image.size, panel) for panel in _UNSIGNED_PANELS)
        return software == SIGNATURE or (software.startswith("Matplotlib") and has_our_size)


def _is_our_pdf(text: str) -> bool:
    """A paper that includes our figure holds the signature too, so only the document's own information counts."""
    number = re.search(r"/Info (\d+) 0 R", text.rpartition("trailer")[2])
    information = number and re.search(rf"\n{number[1]} 0 obj\n(.*?)endobj", text, re.DOTALL)
    return information is not None and f"/Creator ({SIGNATURE})" in information[1]


def _is_our_svg(text: str) -> bool:
    """Likewise only what comes before the first group, as a drawing may hold our figure in one."""
    creator = rf"<dc:creator>\s*<cc:Agent>\s*<dc:title>{SIGNATURE}</dc:title>"
    return text.count("<svg") == 1 and re.search(creator, text.partition("<g")[0]) is not None


def is_our_picture(path: Path) -> bool:
    try:
        if path.suffix.lower() == ".pdf":
            return _is_our_pdf(path.read_text(encoding="latin-1"))
        if path.suffix.lower() == ".svg":
            return _is_our_svg(path.read_text(encoding="latin-1"))
        return _is_our_bitmap(path)
    except (OSError, ValueError, EOFError, Image.DecompressionBombError):
        return False
