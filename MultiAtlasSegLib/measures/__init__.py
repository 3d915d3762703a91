"""What is measured in a labelled scan: volumes, their totals, and statistics of other images."""
