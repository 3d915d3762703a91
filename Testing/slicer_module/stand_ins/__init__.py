"""What slicer-core lacks of the Slicer application: `qt`, `ctk`, `slicer.app` and the scripted-module base classes."""
