"""From a file's bytes to UTF-8."""

import codecs
import re

from ...support.errors import DataError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def to_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    """Decode by the given encoding, a byte-order mark, UTF-16's zeros or UTF-8.

    A legacy code page is a guess, and warns.
    """
    if encoding is None and content.isascii() and b"\0" not in content:
        return content
    encoding = encoding or next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    start = content[:4096]
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"Unknown encoding {encoding!r}. Give one such as utf-8, cp1252 or shift_jis.") from error
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"{name} is not valid {encoding}: {error}. Name its encoding with --encoding.") from error
        text = _legacy(content, name)
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise DataError(f"{name} is not a text table. Give a CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file.")
    return text.encode()


def _legacy(content: bytes, name: str) -> str:
    lenient = content.decode(errors="replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > 4 * lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise DataError(f"{name} is UTF-8 but for a stray byte in line {line}. Correct that line, or set --encoding.")
    # Western text has its accents one or two at a time. Detectors misjudge so few, and are left the other scripts.
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        from charset_normalizer import from_bytes

        best = from_bytes(b"\n".join([line for line in content.splitlines() if not line.isascii()][:500])).best()
        encoding = best.encoding if best else "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        raise DataError(
            f"{name} is not text in an encoding that can be recognised. Name it with --encoding."
        ) from error
    example = re.search(r"\w*[^\x00-\x7f]\w*", text)
    warn(
        f"{name} is not UTF-8 and was read as {encoding}, giving {example and example[0]!r}. If that is wrong, set "
        "--encoding."
    )
    return text
