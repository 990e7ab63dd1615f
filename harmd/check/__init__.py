"""`harmd check`: tries a site's meters and sinks, and changes nothing."""
