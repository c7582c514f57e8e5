"""A plan goes in; a site for each request comes out."""
