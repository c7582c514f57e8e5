"""A solution as JSON, as tables and as a picture."""
