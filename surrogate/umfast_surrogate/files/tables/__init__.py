"""Tables of points and results, as people and spreadsheets save them."""
