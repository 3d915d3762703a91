"""Real faults for the command line: a full disk, read-only folders and a cap on memory."""


def contents(folder):
    """Every file below a folder, hidden ones too, by its relative name."""
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}
