"""Other tools' layouts of labelled scans: one file a layout, listed in `layouts`, and `importing`, which copies them."""
