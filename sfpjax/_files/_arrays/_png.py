"""PNG images, read by Pillow."""

from pathlib import Path

import numpy as np
from PIL.PngImagePlugin import PngImageFile

from sfpjax._files._arrays._pixels import CODECS_HINT, ORIENTATION, from_channels, upright
from sfpjax._files._common import check_dense, reporting_damage

_BIT_DEPTH = 24  # its place in the file


def read_png(path: Path, channel: str | None) -> np.ndarray:
    with path.open("rb") as file:
        depth = file.read(_BIT_DEPTH + 1)[-1]
        file.seek(0)
        with reporting_damage():
            PngImageFile(file).verify()  # reading alone skips the pixels' checksums
            file.seek(0)
            image = PngImageFile(file)  # unlike Image.open, this sets no limit of its own on the size
        mode = ("RGBA" if "transparency" in image.info else "RGB") if image.mode == "P" else image.mode
        bands = len(mode) if mode in ("LA", "RGB", "RGBA") else 1
        check_dense((image.height, image.width, bands)[: 2 + (bands > 1)])
        if image.n_frames > 1:
            raise ValueError("it is an animation; save one frame, or all of them as a TIFF stack")
        if depth == 16 and bands > 1:
            pixels = _deep_colour(path)
        else:
            with reporting_damage():
                pixels = np.asarray(image.convert(mode) if image.mode == "P" else image)
        with reporting_damage():
            orientation = image.getexif().get(ORIENTATION, 1)
    if image.mode == "L" and depth < 8:  # Pillow stretches the values to 0...255
        pixels = pixels // (255 // (2**depth - 1))
    pixels = upright(np.atleast_3d(pixels), orientation, 0, 1)
    return from_channels(pixels, channel, alpha=pixels.shape[-1] in (2, 4))


def _deep_colour(path: Path) -> np.ndarray:
    """Pillow would keep only the upper 8 of the 16 bits."""
    try:
        from imagecodecs import png_decode
    except ImportError:
        raise ValueError(f"a colour PNG of 16 bits needs imagecodecs: {CODECS_HINT}") from None
    with reporting_damage():
        return png_decode(path.read_bytes())
