"""The default study on problems of every kind."""
