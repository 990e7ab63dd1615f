"""What harmd keeps: one SQLite file in the state folder, and the readings and mutes beside it.

Every result is committed here first, together with the checkpoint or journal entry that led to it. The page,
the reports, InfluxDB and the notifiers all read from here, so none of them can hold up the engine, and none
loses a result while it is down. The daemon writes it; `harmd resend` only marks what is to go again, and
`harmd restate --apply` replaces a period.

    schema      the tables, and the format's version
    database    reading and writing
    cursors     how far InfluxDB and each notifier have got
    retention   deleting old rows
    readings    the kept readings, in files of their own
    restatement replacing a period's rows, and keeping the earlier ones
    provenance  which version and settings made the results
    folders     who may write a folder's store
    mutes       the file of `harmd mute`
"""
