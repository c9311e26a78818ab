"""From the bytes of an XML file to its text, however an editor has saved it."""

import codecs
import re

# How a file starts in the encodings that do not extend ASCII (XML 1.0, appendix F). The longest come first.
_SIGNATURES = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BY_ZEROS: dict[tuple[bool, ...], str] = {  # with no byte order mark: which of the first four bytes are zero
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_EBCDIC = "<?xm".encode("cp037")
_DECLARATION = re.compile(r"""\s*<\?xml\s[^>]*?encoding\s*=\s*["']([^"']*)["']""")
# Codecs of Python's that are no character sets.
_NO_CHARACTER_SETS = {"idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape"}
_WIDE = re.compile(r"utf[-_]?(16|32)|(iso-10646-)?ucs|unicode$", re.IGNORECASE)
_WESTERN = re.compile(r"(us-)?ascii|latin[-_]?1|iso[-_]?8859[-_]15?|(windows-|cp)1252", re.IGNORECASE)
_ARCHIVES = b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"BZh"
_DECLARATION_BYTES = 1000


def _encoding_of(data: bytes) -> str:
    """The bytes outrank the declaration, which an editor does not update."""
    for signature, encoding in _SIGNATURES.items():
        if data.startswith(signature):
            return encoding
    if wide := _BY_ZEROS.get(tuple(x == 0 for x in data[:4])):
        return wide
    start = data[:_DECLARATION_BYTES].decode("cp037" if data.startswith(_EBCDIC) else "latin-1")
    name = found[1] if (found := _DECLARATION.match(start)) else "utf-8"
    # Western text beyond ASCII is all but never valid UTF-8 by chance.
    is_utf_8 = _WIDE.match(name) or (
        _WESTERN.fullmatch(name) and "\ufffd" not in data.decode(errors="replace")
    )
    return "utf-8" if is_utf_8 else name


def decode(data: bytes, file: str) -> str:
    """A byte that its encoding lacks becomes U+FFFD. That does no harm in a label or a comment."""
    if data.startswith(_ARCHIVES):
        raise ValueError(f"{file} is compressed. Unpack it first.")
    encoding = _encoding_of(data)
    try:
        if codecs.lookup(encoding).name not in _NO_CHARACTER_SETS:
            return data.decode(encoding, "replace").lstrip("\ufeff").rstrip("\0\x1a \t\r\n")
    except (LookupError, ValueError):
        pass
    raise ValueError(
        f"{file}: the XML declaration has the unknown encoding {encoding!r}. Save the file as UTF-8."
    )
