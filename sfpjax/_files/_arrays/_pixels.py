"""What an image's pixels become, whatever its format."""

import numpy as np

from sfpjax._files._common import choose

CODECS_HINT = "pip install 'sfpjax[codecs]'"
ORIENTATION = 274  # the number of the tag, in TIFF and in Exif


def upright(pixels: np.ndarray, orientation: int, rows: int, columns: int) -> np.ndarray:
    """The image with its top row and its left column first. `rows` and `columns` are axes; see TIFF 6.0, page 36."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(rows, columns)
    if orientation in (3, 4, 7, 8):
        pixels = np.flip(pixels, rows)
    return np.flip(pixels, columns) if orientation in (2, 3, 6, 7) else pixels


def from_channels(pixels: np.ndarray, channel: str | None, *, alpha: bool) -> np.ndarray:
    """The named one of the channels along the last axis, or else all of them, less the redundant ones.

    Programs save grey pictures as three equal colours, and opaque ones with an alpha channel.
    """
    colours = ["gray"] if pixels.shape[-1] - alpha == 1 else ["red", "green", "blue"]
    if channel is not None:
        names = colours + ["alpha"] * alpha
        return pixels[..., names.index(choose(channel, names, "channel"))]
    if alpha and np.all(pixels[..., -1] == (np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1)):
        pixels, alpha = pixels[..., :-1], False
    return pixels[..., 0] if not alpha and np.all(pixels == pixels[..., :1]) else pixels
