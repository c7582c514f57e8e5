"""What a site shows its operator on `admin_listen`: status, history, Prometheus metrics and the status page."""
