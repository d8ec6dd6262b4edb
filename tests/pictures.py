"""Reading a figure as its viewer would."""

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.text import Text


def colors_at(ax, points):
    """The colours drawn at points of the data."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    return [to_hex(pixels[int(y), int(x)] / 255) for x, y in ax.transData.transform(points)]


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}
