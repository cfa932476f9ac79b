"""HDF5 and NeXus, through h5py."""

from bigdiffuse.formats.hdf5.files import check_filters, opened
from bigdiffuse.formats.hdf5.reading import is_volume, read
from bigdiffuse.formats.hdf5.writing import plan, write

__all__ = ["check_filters", "is_volume", "opened", "plan", "read", "write"]
