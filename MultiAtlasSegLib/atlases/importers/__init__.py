"""Other tools' layouts of labelled scans: one file a layout. `layouts` lists them, and `importing` copies them."""
