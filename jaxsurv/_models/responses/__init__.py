"""What was seen of the event time, and the likelihood of a row."""
