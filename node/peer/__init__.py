"""What sites say to each other, and how it travels."""
