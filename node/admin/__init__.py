"""What a site shows its operator: status, history, metrics and the page."""
