"""`harmd check`: tries a site's meters and outputs, and changes nothing. It begins in `site.py`."""
