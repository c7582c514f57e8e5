"""The life of a request in the built-in forwarder, whatever version of HTTP carries it.

In the order in which a request meets them:

    dispatcher.py    finds the request's service
    transaction.py   one request and its response: the state machine, and when to retry
    request.py       what is known about the request, for all its attempts
    placement.py     chooses the site for each attempt
    attempt.py       one try, at one backend or one peer
    accounting.py    what an attempt reports to the router, the estimator and outlier detection

These use:

    service.py       the state that requests share, for each service and for the whole site
    admission.py     routes and costs, the guard on relays, the concurrency limiter and the retry budget
    affinity.py      finds a request's affinity key
    rewrite.py       the headers and error responses that this site writes
    access_log.py    writes the access log
"""
