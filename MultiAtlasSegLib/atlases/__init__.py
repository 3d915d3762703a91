"""The atlas library, its cache, the catalog and the phantom."""
