"""Finding the library's labelled region in a scan."""
