"""One exchange from head to end: admission, the choice of a site, retries. Nothing here knows an HTTP version."""
