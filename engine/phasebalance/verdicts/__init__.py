"""`pb.check`: from a result to a verdict on each claim."""
