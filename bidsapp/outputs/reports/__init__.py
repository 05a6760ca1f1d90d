"""HTML pages, and findings in words."""
