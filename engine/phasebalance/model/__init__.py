"""What a member is: its variables, its law and its graph, and the dataset that holds it."""
