"""Methods that choose which atlases take part."""
