"""Analysers' exports: tables with a column for each quantity, order and phase, as text or in a workbook.

`collection` is the way in, and takes each file's `sheets`. `column_names` reads one column's name, and `plan`
chooses among a sheet's columns. `table` reads them into pieces, which `assembly` joins by meter and time,
since one reading may be spread over sheets and files.
"""
