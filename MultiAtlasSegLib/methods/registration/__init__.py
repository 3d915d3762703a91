"""Methods that find the map from a scan's points to an atlas's."""
