"""From members' parameters to what became of them."""
