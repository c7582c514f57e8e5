"""A data plane's readings go in; demand, a service curve and evidence of overload come out."""
