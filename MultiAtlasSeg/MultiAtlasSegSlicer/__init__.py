"""The part of MultiAtlasSeg that needs 3D Slicer. The work itself is done by MultiAtlasSegLib, in a child process."""
