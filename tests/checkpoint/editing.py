"""Makes checkpoints that `save` would not."""

from qnfast._checkpoint import VERSION, archive


def rewrite(path, keys, value):
    """Changes one field, and gives the file a valid checksum."""
    with path.open("rb") as file:
        content = part = archive.read(file, VERSION)[1]
    *parents, key = keys.split()
    for parent in parents:
        part = part[parent]
    part[key] = value
    with path.open("wb") as file:
        archive.write(file, VERSION, content)
