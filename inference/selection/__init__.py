"""The evidence for each term, and the search and sampling over models, for every kind of response."""
