"""The ways in which editors and Windows tools save one text."""

WAYS_TO_SAVE = {
    "utf-8": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "padded": lambda text: ("\n" + text.replace("\n", " \t\n\n")).encode(),
    "no last line break": lambda text: text.rstrip().encode(),
}
