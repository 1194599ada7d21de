"""What the savings method posts and meters."""
