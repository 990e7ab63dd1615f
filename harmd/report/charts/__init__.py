"""Where figures fall on a chart. The templates draw them as SVG."""
