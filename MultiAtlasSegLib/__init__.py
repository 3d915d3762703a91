"""Label an MRI scan from your own labelled scans."""
