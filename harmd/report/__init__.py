"""Evidence for a period, and the sections and charts that the report shares with the page."""
