"""Random damage to stored models and checkpoints."""

import io
import json
import zipfile

import numpy as np
from helpers import mangled, npy, repacked


def with_damaged_bytes(content, random, *, is_cut):
    """Flip one byte, or cut the content off at a random place."""
    place = random.integers(len(content))
    if is_cut:
        return content[:place]
    damaged = bytearray(content)
    damaged[place] ^= 0xFF
    return bytes(damaged)


def mangle_manifest(path, random):
    """Replace or remove one value of the manifest, and keep the checksums right."""
    with zipfile.ZipFile(path) as archive:
        manifest_name = archive.namelist()[0]
    repacked(path, manifest_name, lambda text: json.dumps(mangled(json.loads(text), random)))


def mangle_array(path, random):
    """Make one array zero, negative or huge, and keep the checksums right."""
    with zipfile.ZipFile(path) as archive:
        array_names = archive.namelist()[1:]
    name = random.choice(array_names)
    factor = int(random.choice([0, -1, 10**15]))
    repacked(path, name, lambda content: npy(np.load(io.BytesIO(content)) * factor))
