"""A FUSE mount of a folder that takes both Unicode forms of a name for one, as a Mac's share does.

Usage: folding.py FOLDER MOUNTPOINT keep|decompose [REFUSED_CALL]...

With `keep` it lists names as they were given. It keeps no extended attributes, modes or times.
"""

import errno
import os
import sys
from unicodedata import normalize

from fusepy import FUSE, Operations

FOLDER, MOUNTPOINT, LISTING = os.path.abspath(sys.argv[1]), sys.argv[2], sys.argv[3]


def real(path):
    here = FOLDER
    for name in filter(None, path.split("/")):
        key = normalize("NFD", name)
        twins = (other for other in os.listdir(here) if normalize("NFD", other) == key)
        here = os.path.join(here, next(twins, name if LISTING == "keep" else key))
    return here


class Folding(Operations):
    def __call__(self, call, *arguments):
        if call in sys.argv[4:]:
            raise OSError(errno.EPERM, "refused")
        return super().__call__(call, *arguments)

    def getattr(self, path, fh=None):
        found = os.lstat(real(path))
        return {key: getattr(found, key) for key in ("st_mode", "st_nlink", "st_size", "st_mtime")}

    def readdir(self, path, fh):
        return [".", "..", *os.listdir(real(path))]

    def create(self, path, mode):
        return os.open(real(path), os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o644)

    def open(self, path, flags):
        return os.open(real(path), os.O_RDWR)

    def read(self, path, size, offset, fh):
        return os.pread(fh, size, offset)

    def write(self, path, data, offset, fh):
        return os.pwrite(fh, data, offset)

    def truncate(self, path, length, fh=None):
        os.truncate(real(path), length)

    def release(self, path, fh):
        os.close(fh)

    def mkdir(self, path, mode):
        os.mkdir(real(path))

    def rmdir(self, path):
        os.rmdir(real(path))

    def unlink(self, path):
        os.unlink(real(path))

    def rename(self, old, new):
        os.rename(real(old), real(new))

    def symlink(self, path, target):
        os.symlink(target, real(path))

    def readlink(self, path):
        return os.readlink(real(path))

    def chmod(self, path, mode):
        return 0


FUSE(Folding(), MOUNTPOINT, nothreads=True, entry_timeout=0, attr_timeout=0)
