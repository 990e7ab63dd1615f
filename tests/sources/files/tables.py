"""Writes small tables, and reads them back as plain values."""

import zipfile
from xml.sax.saxutils import escape

import numpy as np

from harmd.clock import iso
from harmd.config import Settings
from harmd.sources.files import Context, ReadOptions, Recording


def site(*meters, **settings):
    parties = [{"name": meter, "role": "customer", "meter": meter} for meter in meters]
    return Settings(bus=[{"name": "pcc", "nominal_kv": 11, "party": parties}], **settings)


def read(folder, *texts, settings=None, **options):
    """The rows by time, meter, phase and order, and the notes as one text."""
    paths = [folder / f"{n}.csv" for n in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    if "map" in options:
        (folder / "map.toml").write_text(options["map"], encoding="utf-8")
        options["map"] = folder / "map.toml"
    context = Context(settings, ReadOptions(**options))
    recording = Recording(paths, context, folder)
    rows = {
        (iso(row["time"]), context.meters[row["meter"]], int(row["phase"]) + 1, int(row["order"])): {
            name: float(row[name])
            for name in ("v_rms", "i_rms", "first", "second", "flags")
            if not np.isnan(row[name]) and (name != "flags" or row[name])
        }
        for stretch in recording.rows()
        for row in stretch
    }
    return rows, "\n".join(recording.notes())


def times(rows):
    return list(dict.fromkeys(time for time, *_ in rows))


def workbook(folder, sheets, padding=b""):
    """The bytes of an XLSX file. Each sheet is a list of rows, or its own XML."""
    main = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    links = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        return f'<c r="{place}"><v>{value}</v></c>'

    def xml(rows):
        return "".join(
            f'<row r="{r}">' + "".join(cell(f"{chr(65 + c)}{r}", x) for c, x in enumerate(row)) + "</row>"
            for r, row in enumerate(rows, 1)
        )

    def relationships(targets):
        body = "".join(
            f'<Relationship Id="r{n}" Type="{links}/{k}" Target="{t}"/>' for n, (k, t) in enumerate(targets)
        )
        return f'<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">{body}</Relationships>'

    with zipfile.ZipFile(folder / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        names = "".join(
            f'<sheet name="{name}" sheetId="{n + 1}" r:id="r{n}"/>' for n, name in enumerate(sheets)
        )
        book.writestr(
            "xl/workbook.xml",
            f'<workbook xmlns="{main}" xmlns:r="{links}"><sheets>{names}</sheets></workbook>',
        )
        book.writestr("_rels/.rels", relationships([("officeDocument", "xl/workbook.xml")]))
        parts = [("worksheet", f"worksheets/sheet{n}.xml") for n in range(len(sheets))]
        book.writestr("xl/_rels/workbook.xml.rels", relationships(parts))
        for (_, part), rows in zip(parts, sheets.values(), strict=True):
            data = rows if isinstance(rows, str) else xml(rows)
            book.writestr(
                f"xl/{part}", f'<worksheet xmlns="{main}"><sheetData>{data}</sheetData></worksheet>'
            )
        book.writestr("padding", padding)
    return (folder / "book.xlsx").read_bytes()
