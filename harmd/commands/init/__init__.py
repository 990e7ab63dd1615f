"""`harmd init`: a site.toml from the meters' addresses.

`addresses` reads what the user typed, `devices` finds out what answers at each, and `site` listens to those
meters, works out their bus, and writes and checks the file.
"""
