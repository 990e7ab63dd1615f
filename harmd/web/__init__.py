"""The built-in page, its JSON API and /healthz."""
