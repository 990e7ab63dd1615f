"""SCL files (IEC 61850-6: .icd, .cid, .iid and .scd), which describe what a device holds."""

from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from harmd.core.errors import InputError


def read_scl(path: Path) -> Element:
    """The file's `SCL` element, with no namespace in any tag.

    SCL has no DOCTYPE. One is refused, as its entities could name other files or fill the memory.
    """

    def refuse_doctype(*_: object) -> None:
        raise InputError(f"{path}: it has a DOCTYPE, which no SCL file has. Export it again from its tool.")

    tree = TreeBuilder()
    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler = lambda tag, attributes: tree.start(tag.rpartition(" ")[2], attributes)
    parser.EndElementHandler = lambda tag: tree.end(tag.rpartition(" ")[2])
    parser.CharacterDataHandler = tree.data
    way_out = "Give the device's .icd or .cid file, or the substation's .scd."
    try:
        with path.open("rb") as file:
            parser.ParseFile(file)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {way_out}") from None
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two for an unknown encoding
        raise InputError(f"{path}: it cannot be read as XML ({error}). {way_out}") from None
    root = tree.close()
    if root.tag != "SCL":
        raise InputError(f"{path}: it is XML, but not SCL. {way_out}")
    return root
