"""HTML: the reports and the live page, which share their templates."""
