"""Finding the image among the pages of a TIFF file."""

import re
from math import prod
from typing import Any, NamedTuple

from dolfinx_let._errors import InputError
from dolfinx_let._io.readers.image_formats.axes import STACK_HINT
from dolfinx_let._io.readers.image_formats.stored import Request, one_of


class Series(NamedTuple):
    """The pages of one image.

    Attributes:
        number: Its place among the file's series.
        pages: A sequence of its pages. Data that follow the first page may have none of their own.
        keyframe: The page that describes all of them.
        shape: The shape of its array, with any colours.
        letters: The meaning of each axis, in tifffile's letters but lower case.
        offset: Where its data start, if they are uncompressed and in one piece.
        plain: Whether tifffile wrote it from an array with unnamed axes.
    """

    number: int
    pages: Any
    keyframe: Any
    shape: tuple[int, ...]
    letters: str
    offset: int | None = None
    plain: bool = False


def _whole(number: int, series: Any) -> Series:
    page = series.keyframe
    plain = series.kind == "shaped" and '"axes"' not in page.shaped_description
    letters = series.axes.lower()
    return Series(number, series, page, series.shape, letters, series.dataoffset, plain)


def _stacked(parts: list[tuple[int, Any]]) -> Series:
    """Return several series as one, in the order of their pages in the file."""
    if len(parts) == 1:
        return _whole(*parts[0])
    pages = sorted((page for _, series in parts for page in series), key=lambda page: page.index)
    first = parts[0][1].keyframe
    return Series(parts[0][0], pages, first, (len(pages), *first.shape), "i" + first.axes.lower())


def _images(file: Any) -> list[tuple[int, Any]]:
    """Return the numbered series, without thumbnails and masks."""
    every = list(enumerate(file.series))
    if not every:
        raise InputError("it holds no image")
    return [(k, s) for k, s in every if not (s.keyframe.is_reduced or s.keyframe.is_mask)] or every


def _is_named(series: Any) -> bool:
    return bool(series.name) and not re.fullmatch(r"Image\d+", series.name)


def chosen_series(file: Any, request: Request) -> Series:
    """Return the only image of an open ``TiffFile``, or the one that ``dataset`` names."""
    images = _images(file)
    alike: dict[Any, list[tuple[int, Any]]] = {}
    for number, series in images:
        alike.setdefault((series.keyframe.shape, series.dtype), []).append((number, series))
    # Without metadata, tifffile also parts pages that differ only in how they are encoded.
    generic = images[0][1].kind == "generic"
    groups = list(alike.values()) if generic else [[image] for image in images]
    if len(groups) == 1:
        return _stacked(groups[0])

    # A loop that writes one slice at a time makes each a series of its own.
    unnamed = not any(_is_named(series) for _, series in images)
    flat = all(series.size == prod(series.keyframe.shape) for _, series in images)
    shaped = images[0][1].kind == "shaped"
    stackable = len(alike) == 1 and (flat or (shaped and unnamed))
    is_stack = request.names_three_axes or (flat and shaped and unnamed and len(images) > 2)
    if stackable and is_stack and request.dataset is None:
        return _stacked(images)

    numbers = [str(k) for k in range(len(groups))]
    names = [group[0][1].name or str(k) for k, group in enumerate(groups)]
    if len(set(names)) < len(names) or str(request.dataset) in set(numbers) - set(names):
        names = numbers
    try:
        return _stacked(groups[names.index(one_of(names, request.dataset))])
    except InputError as error:
        raise InputError(f"{error}{STACK_HINT * (stackable and request.dataset is None)}") from None
