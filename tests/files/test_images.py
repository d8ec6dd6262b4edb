"""PNG and TIFF images."""

import logging
import struct
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from sfpjax._files import read_array

GREY = np.arange(30, dtype=np.uint8).reshape(5, 6) * 8
COLOUR = np.dstack([GREY, GREY[::-1], GREY // 2])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGB", "RGBA"])
def test_a_grey_picture_is_a_matrix_however_it_is_stored(tmp_path, name, mode):
    Image.fromarray(GREY).convert(mode).save(tmp_path / name)
    np.testing.assert_array_equal(read_array(tmp_path / name), GREY.astype(float), strict=True)
    np.testing.assert_array_equal(read_array(tmp_path / name, vector=True), GREY.ravel())


@pytest.mark.parametrize(("name", "options"), [("a.png", {}), ("a.tif", {}), ("a.tif", {"compression": "tiff_lzw"})])
@pytest.mark.parametrize("pixels", [GREY > 100, GREY * np.uint16(257), COLOUR, np.dstack([COLOUR, GREY])])
def test_values_are_those_stored(tmp_path, name, options, pixels):
    Image.fromarray(pixels).save(tmp_path / name, **options)
    np.testing.assert_array_equal(read_array(tmp_path / name), pixels)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_palette_gives_its_colours_and_a_channel_has_a_name(tmp_path, name):
    Image.fromarray(COLOUR).quantize(64).save(tmp_path / name)
    np.testing.assert_array_equal(read_array(tmp_path / name), COLOUR)
    np.testing.assert_array_equal(read_array(tmp_path / name, "green"), GREY[::-1])


def test_deep_colour_keeps_all_its_bits_or_asks_for_the_extra(tmp_path, monkeypatch):
    pixels = COLOUR * np.uint16(201)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    np.testing.assert_array_equal(read_array(tmp_path / "a.png"), pixels)
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(ValueError, match=r"sfpjax\[codecs\]"):
        read_array(tmp_path / "a.png")


@pytest.mark.parametrize("options", [{}, {"bigtiff": True, "byteorder": ">"}, {"compression": "zlib"}, {"ome": True}])
def test_stacks_of_doubles(tmp_path, rng, options):
    stack = rng.normal(size=(2, 5, 6))
    tifffile.imwrite(tmp_path / "a.tif", stack, **options)
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif"), stack)
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif", "2"), stack[1])


def test_pages_written_one_at_a_time(tmp_path):
    for page in (GREY, GREY[::-1]):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif"), [GREY, GREY[::-1]])
    tifffile.imwrite(tmp_path / "a.tif", GREY.T, append=True)
    with pytest.raises(ValueError, match="3 pages differ"):
        read_array(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif", "3"), GREY.T)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("pixels", [GREY, COLOUR], ids=["grey", "colour"])
def test_the_top_row_comes_first_as_pillow_shows_it(tmp_path, orientation, pixels):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / "a.png") as image:
        shown = np.asarray(ImageOps.exif_transpose(image))
    np.testing.assert_array_equal(read_array(tmp_path / "a.png"), shown)
    tifffile.imwrite(tmp_path / "a.tif", np.stack([pixels] * 2), extratags=[(274, "H", 1, orientation, False)])
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif"), [shown] * 2)
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif", "2"), shown)


def test_pages_of_different_orientations_are_read_one_at_a_time(tmp_path):
    for orientation in (1, 4):
        tifffile.imwrite(tmp_path / "a.tif", GREY, append=True, metadata=None, extratags=[(274, "H", 1, orientation)])
    with pytest.raises(ValueError, match="differ in Orientation"):
        read_array(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif", "2"), GREY[::-1])


@pytest.mark.parametrize(
    ("depth", "row", "values"),
    [(4, b"\x01\x2f", [0, 1, 2, 15]), (2, b"\x1b", [0, 1, 2, 3]), (1, b"\x50", [0, 1, 0, 1])],
)
def test_a_png_of_few_bits_keeps_its_values(tmp_path, depth, row, values):
    header = struct.pack(">2I5B", 4, 1, depth, 0, 0, 0, 0)
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(b"\0" + row), b"IEND"
    body = b"".join(struct.pack(">I", len(one) - 4) + one + struct.pack(">I", zlib.crc32(one)) for one in chunks)
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + body)
    assert read_array(tmp_path / "a.png").tolist() == [values]


@pytest.mark.parametrize("silenced", ["level", "logger", "logging"])
def test_a_stack_that_is_cut_short_is_refused_however_quiet_the_logger(tmp_path, monkeypatch, request, silenced):
    path, logger = tmp_path / "a.tif", logging.getLogger("tifffile")
    for _ in range(6):
        tifffile.imwrite(path, GREY, append=True, metadata=None)
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages[4].offset
    path.write_bytes(path.read_bytes()[:end])
    monkeypatch.setattr(logger, "disabled", silenced == "logger")
    if silenced != "logger":
        silence = logger.setLevel if silenced == "level" else logging.disable
        silence(logging.CRITICAL)
        request.addfinalizer(lambda: silence(logging.NOTSET))
    with pytest.raises(ValueError, match="cut short"):
        read_array(path)
    assert not logger.isEnabledFor(logging.ERROR)


def test_a_stack_that_is_cut_inside_its_tags_is_refused(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.stack([GREY] * 6), imagej=True)
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages[1].offset + 5
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(ValueError, match="cut short"):
        read_array(path)
