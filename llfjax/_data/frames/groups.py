"""Splitting rows into series by a column of names, which may have been mistyped."""

import collections
import itertools
import re
import unicodedata
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from llfjax._data.frames.columns import Column, plain
from llfjax._data.frames.parsing import NUMBER, TO_ASCII, is_missing

# Markup, accents, leading zeros and punctuation, except where it has a meaning: S1.1, -1 and A-.
_SLIPS = re.compile(
    r"</?[a-z]+/?>|&[a-z]+;|\[[\d;]+m|"
    r"""[\u0300-\u036f]|^0+(?=\d+$)|[.,;:!?*'"`’_#()](?!\d)|(?<=[^\W\d])[-_](?=\w)"""
)


def split_groups(
    column: Column, kept: np.ndarray, *, strict: bool = False
) -> tuple[list[Hashable], np.ndarray]:
    """The distinct values of the kept rows, sorted, and each row's place among them or -1.

    Names that are nearly the same give a warning. If `strict`, one that is typed once is refused.
    """
    cells = column.cells()
    tidy = {cell: _tidy_name(cell) for cell in set(cells) if isinstance(cell, str)}
    # A name in full-width letters is the same as that in ASCII, where the column has both.
    names = {*tidy.values()}
    tidy |= {cell: own for cell in tidy if (own := tidy[cell].translate(TO_ASCII)) in names}
    cells = [tidy.get(cell, cell) for cell in cells]
    counts = collections.Counter(itertools.compress(cells, kept))
    keys = [key for key in counts if not is_missing(key, name=True)]
    _check_spellings(column, cells, {key: counts[key] for key in keys}, strict)
    if all(isinstance(key, str) and NUMBER.fullmatch(key) for key in keys):
        keys.sort(key=lambda key: (float(key), key))
    else:
        texts = np.array([isinstance(key, str) for key in keys])
        if texts.any() and not texts.all():
            row = cells.index(keys[np.argmax(texts != texts[0])])
            raise column.error(row, "which mixes text with other values. Use one type")
        keys.sort()
    places = {key: place for place, key in enumerate(keys)}
    return keys, np.array([places.get(cell, -1) for cell in cells], int)


def by_series(given: Any, keys: Sequence, name: str) -> list:
    """The entry of a mapping or a pandas series for each of these series, in their order."""
    spellings = {_tidy_name(key): key for key in given.keys()}  # noqa: SIM118
    found = [key if key in given else spellings.get(_tidy_name(key), key) for key in keys]
    if absent := [key for key in found if key not in given]:
        raise ValueError(f"`{name}` gives no value for series {absent[0]!r}.")
    return [given[key] for key in found]


def _tidy_name(name: Any) -> Any:
    """The name of a series, without spaces around it or invisible marks, in one Unicode form."""
    if not isinstance(name, str):
        return name
    words = " ".join(unicodedata.normalize("NFC", name).split())
    return "".join(c for c in words if c not in "\ufeff\u200b\u200e\u200f").strip()


def _check_spellings(column: Column, cells: list, counts: dict, strict: bool) -> None:
    """Refuse or warn of a name that may be a slip for one that is more common."""
    commonest: dict[str, str] = {}
    doubts = []
    for name in sorted((own for own in counts if isinstance(own, str)), key=lambda o: -counts[o]):
        bare = _SLIPS.sub("", unicodedata.normalize("NFD", plain(name)))
        usual = commonest.setdefault(bare, name)
        if usual == name:
            continue
        alike, once = plain(name) == plain(usual), counts[name] == 1 < counts[usual]
        how = "case, spaces or encoding" if alike else "punctuation, accents or leading zeros"
        complaint = f"which differs from {usual!r} only by {how}"
        if (once and (strict or alike)) or (alike and name.casefold() != usual.casefold()):
            remedy = "Spell them alike, or if they are different series, give them distinct names"
            raise column.error(cells.index(name), f"{complaint}. {remedy}")
        doubts.append((name, complaint))
    if doubts:
        name, complaint = doubts[-1]
        remedy = "Each is a series of its own. If they are one, spell them alike"
        more = f". {len(doubts)} names are so close to another" * (len(doubts) > 1)
        error = column.error(cells.index(name), f"{complaint}. {remedy}{more}")
        warnings.warn(str(error), stacklevel=6)
