"""Results in the words and the form of a paper."""
