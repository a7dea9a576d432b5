"""XML from outside, which must not declare entities."""

from xml.parsers import expat

_PIECE_BYTES = 4096


def refuse_entities(data: bytes) -> None:
    """Entities can only be declared in a document type, before the first element, so stop there."""
    started = []

    def refuse(*_: object) -> None:
        raise ValueError(
            "this XML has a document type (<!DOCTYPE), which can declare entities, so it is not read. "
            "Export it again from the program that made it."
        )

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda name, _: started.append(name)
    start, size = 0, _PIECE_BYTES
    while not started and start < len(data):
        try:
            parser.Parse(data[start : start + size])
        except (expat.ExpatError, LookupError):
            return  # damage is reported by whoever reads the whole document
        start, size = start + size, 2 * size
