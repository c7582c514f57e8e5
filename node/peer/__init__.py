"""What sites send each other: control messages, when to gossip, and the headers on relayed requests."""
