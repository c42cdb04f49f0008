"""R's serialization format, versions 2 and 3, as the manual R Internals describes it.

A workspace may hold anything, so every kind of object must be stepped over. But no text is decoded
and no number is copied until it is asked for. That is why this does not use the rdata package,
which makes a Python object of every cell, and stops at a function or a raw vector.
"""

import bz2
import codecs
import gzip
import lzma
import sys
from collections.abc import Callable
from struct import Struct
from typing import Any, NamedTuple

import numpy as np

SYMBOL, PAIRS, ENVIRONMENT, CHARACTERS, BYTECODE, POINTER, WEAK, RAW = 1, 2, 4, 9, 21, 22, 23, 24
LOGICAL, INTEGER, REAL, COMPLEX, STRINGS, LIST, EXPRESSIONS, S4 = 10, 13, 14, 15, 16, 19, 20, 25
COMPACT, SHARED_CALL, SHARED_DEFINITION, REFERENCE = 238, 243, 244, 255
_PAIRED, _BUILT_IN, _NAMED = (PAIRS, 3, 5, 6, 17), (7, 8), (247, 248, 249)
_CONSTANTS, _CALLS_WITH_ATTRIBUTES = (241, 242, 250, 251, 252, 253, 254), (239, 240)
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1, _UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
NA = -(2**31)
_PACKERS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}


class Item(NamedTuple):
    kind: int
    read: Callable[[], Any]
    """Gives an array of numbers or of text, a list of items, or for `PAIRS` their (tag, item)."""
    attributes: dict[str, "Item"]

    def get(self, attribute: str) -> list[Any]:
        """An attribute's values, of which there are none if the item lacks it."""
        found = self.attributes.get(attribute)
        return [] if found is None or found.kind == PAIRS else list(found.read())


def unserialize(content: bytes, encoding: str) -> Item:
    """The object of an .rds file, or the `PAIRS` of a workspace. `encoding` is of unmarked text."""
    for signature, unpack in _PACKERS.items():
        content = unpack(content) if content.startswith(signature) else content
    at = content.index(b"\n") + 1 if content.startswith(b"RD") else 0
    form = content[at : at + 1]
    if form not in (b"A", b"B", b"X"):
        raise ValueError("it does not start as one")
    stream = (_Text if form == b"A" else _Stream)(content, at + 2, form != b"B", encoding)
    if stream.numbers("i4", 3)[0] == 3:
        stream.text(stream.integer())  # the writer's own encoding
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 100_000))  # A long formula or a dendrogram is that deep.
    try:
        return stream.item()
    finally:
        sys.setrecursionlimit(limit)


def _of(kind: int, value: Any = ()) -> Item:
    return Item(kind, lambda: value, {})


class _Stream:
    def __init__(self, content: bytes, at: int, big_endian: bool, encoding: str) -> None:
        self.content, self.at, self.encoding = content, at, encoding
        self.order, self.seen = ">" if big_endian else "<", list[Item]()

    def numbers(self, kind: str, count: int) -> np.ndarray:
        found = np.frombuffer(self.content, self.order + kind, count, self.at)
        self.at += found.nbytes
        return found

    def text(self, length: int) -> bytes:
        return self.numbers("u1", length).tobytes()

    def strings(self, count: int) -> Callable[[], np.ndarray]:
        """Step over a character vector, which is where most of a large file's time goes."""
        content, start, head = self.content, self.at, Struct(f"{self.order}ii").unpack_from
        at = start
        for _ in range(count):
            length = head(content, at)[1]
            at += 8 + length if length > 0 else 8
        self.at = at

        def read() -> np.ndarray:
            cells, at = np.full(count, None), start
            for row in range(count):
                flags, length = head(content, at)
                at += 8
                if length >= 0:
                    cells[row] = self._decode(content[at : at + length], flags)
                    at += length
            return cells

        return read

    def integer(self) -> int:
        return int(self.numbers("i4", 1)[0])

    def item(self, flags: int | None = None) -> Item:
        flags = self.integer() if flags is None else flags
        if (kind := flags & 255) == REFERENCE:
            return self.seen[(flags >> 8 or self.integer()) - 1]
        if kind in _PAIRED:
            return self._pairs(flags)
        if kind == COMPACT:
            return _expanded(self.item(), self.item())._replace(attributes=self._attributes())
        found = self._body(kind, flags)
        return found._replace(attributes=self._attributes()) if flags & _HAS_ATTRIBUTES else found

    def _body(self, kind: int, flags: int) -> Item:
        if kind in (LOGICAL, INTEGER, REAL, COMPLEX, RAW):
            form = {REAL: "f8", COMPLEX: "f8", RAW: "u1"}.get(kind, "i4")
            return _of(kind, self.numbers(form, self.integer() * (1 + (kind == COMPLEX))))
        if kind == STRINGS:
            return Item(kind, self.strings(self.integer()), {})
        if kind in (LIST, EXPRESSIONS):
            return _of(kind, [self.item() for _ in range(self.integer())])
        if kind in (CHARACTERS, *_BUILT_IN):
            length = self.integer()
            return _of(kind, self._decode(self.text(length), flags) if length >= 0 else None)
        if kind == SYMBOL:
            self.seen.append(self.item())
            return self.seen[-1]
        if kind in (ENVIRONMENT, POINTER, WEAK, *_NAMED):
            self.seen.append(_of(kind))
            if kind not in (POINTER, WEAK):
                self.integer()
            for _ in range(
                self.integer() if kind in _NAMED else {ENVIRONMENT: 4, POINTER: 2}.get(kind, 0)
            ):
                self.item()
        elif kind == BYTECODE:
            self.integer()
            self._skip_bytecode()
        elif kind not in (S4, *_CONSTANTS):
            raise ValueError(f"it has an object of the unknown type {kind}")
        return _of(kind)

    def _pairs(self, flags: int) -> Item:
        """A linked list, in a loop. An end that is not another link is its last entry."""
        kind, pairs = flags & 255, []
        while flags & 255 in _PAIRED:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            pairs.append((self.item().read() if flags & _HAS_TAG else None, self.item()))
            flags = self.integer()
        return _of(kind, [*pairs, (None, self.item(flags))])

    def _attributes(self) -> dict[str, Item]:
        return {tag: item for tag, item in self.item().read() if tag}

    def _skip_bytecode(self) -> None:
        self.item()
        for _ in range(self.integer()):
            kind = self.integer()
            self._skip_bytecode() if kind == BYTECODE else self._skip_call(kind)

    def _skip_call(self, kind: int) -> None:
        while kind in (PAIRS, 6, SHARED_DEFINITION, *_CALLS_WITH_ATTRIBUTES):
            if kind == SHARED_DEFINITION:
                kind = int(self.numbers("i4", 2)[1])
            for _ in range(1 + (kind in _CALLS_WITH_ATTRIBUTES)):
                self.item()
            self._skip_call(self.integer())
            kind = self.integer()
        self.integer() if kind == SHARED_CALL else self.item()

    def _decode(self, text: bytes, flags: int) -> str:
        marked = "utf-8" if flags & _UTF_8 else "latin-1" if flags & _LATIN_1 else self.encoding
        return text.decode(marked, "backslashreplace")


class _Text(_Stream):
    """What `ascii = TRUE` writes: each value on a line."""

    def __init__(self, content: bytes, *others: Any) -> None:
        super().__init__(content, *others)
        self.lines = iter(content[content.index(b"\n", self.at - 2) + 1 :].splitlines())

    def numbers(self, kind: str, count: int) -> np.ndarray:
        def number(word: bytes) -> float:
            if word == b"NA":
                return NA if kind == "i4" else np.nan
            return float.fromhex(word.decode()) if kind == "u1" or b"x" in word else float(word)

        return np.array([number(next(self.lines)) for _ in range(count)]).astype(kind)

    def text(self, length: int) -> bytes:
        return codecs.decode(next(self.lines).replace(b"\\?", b"?"), "unicode_escape").encode(
            "latin-1"
        )

    def strings(self, count: int) -> Callable[[], np.ndarray]:
        cells = np.array([self.item().read() for _ in range(count)], object)
        return lambda: cells


def _expanded(description: Item, state: Item) -> Item:
    """A vector that R stores in a compact form (ALTREP), such as 1:n."""
    name = description.read()[0][1].read()
    if name in ("compact_intseq", "compact_realseq"):
        count, first, step = state.read()
        return Item(REAL, lambda: first + step * np.arange(count), {})
    if name != "deferred_string" and not name.startswith("wrap_"):
        return _of(COMPACT)
    inner = state.read()[0][1] if state.kind == PAIRS else state.read()[0]

    def as_text() -> np.ndarray:
        return np.array([None if x != x or x == NA else f"{x:.15g}" for x in inner.read()], object)

    return Item(STRINGS, as_text, {}) if name == "deferred_string" else inner
