"""The next hops: their addresses, connections and health. Pools hand out streams, and know no request."""
