"""The built-in page, its JSON API, /healthz and /metrics."""
