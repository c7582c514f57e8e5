"""Sites and the round trips between them."""
