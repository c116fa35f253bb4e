"""What the user has and asks for, as labelled tables in MW."""
