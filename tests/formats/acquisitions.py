"""Writers for kinds of TIFF file that no library writes, from the formats' descriptions."""

import json
import struct
from xml.sax.saxutils import quoteattr

import numpy as np
import tifffile


def _after_header(path, header, planes, tags):
    """Write pages behind bytes that follow TIFF's own header. Return where they lie."""
    with tifffile.TiffWriter(path, bigtiff=header.startswith(b"\x01\x03\x03\x07")) as writer:
        writer.filehandle.write(header + bytes(len(header) % 2))
        for number, plane in enumerate(planes):
            writer.write(plane, metadata=None, **tags(number))
    flags = {"is_scanimage": False}
    with tifffile.TiffFile(path, **flags) as tiff:
        return [(page.offset, page.dataoffsets[0]) for page in tiff.pages]


def _camera_tag(**fields):
    return {"extratags": [(51123, "s", 0, json.dumps({"Camera": "demo"} | fields), False)]}


def write_mmstack(path, planes, **summary):
    """`planes` maps (channel, slice, frame, position) to an image."""
    text = json.dumps({"MicroManagerVersion": "2.0.1"} | summary).encode()
    header = struct.pack("<8I", 54773648, 0, 483765892, 0, 99384722, 0, 2355492, len(text))
    places = _after_header(path, header + text, planes.values(), lambda _: _camera_tag())
    rows = [(*key, at) for key, (at, _) in zip(planes, places, strict=True)]
    size = path.stat().st_size
    with path.open("r+b") as file:
        file.seek(size)
        file.write(struct.pack("<2I", 3453623, len(rows)) + np.array(rows, "<u4").tobytes())
        file.seek(12)
        file.write(struct.pack("<I", size))


def write_ndtiff(folder, entries, files=1, **summary):
    """`entries` are (axes, image, the plane's metadata), and are shared out among the files."""
    folder.mkdir(parents=True)
    text, index = json.dumps(summary).encode(), b""
    header = struct.pack("<5I", 483729, 3, 0, 2355492, len(text)) + text
    for number in range(files):
        path, own = (
            folder / f"a_NDTiffStack{f'_{number}' * bool(number)}.tif",
            entries[number::files],
        )
        places = _after_header(path, header, [e[1] for e in own], lambda _: _camera_tag())
        with path.open("ab") as file:
            for (axes, image, fields), (_, at) in zip(own, places, strict=True):
                for word in json.dumps(axes).encode(), path.name.encode():
                    index += struct.pack("<I", len(word)) + word
                fields_at, length = file.tell(), file.write(json.dumps(fields).encode())
                index += struct.pack("<8I", at, *image.shape[::-1], 1, 0, fields_at, length, 0)
    (folder / "NDTiff.index").write_bytes(index)


def write_scanimage(path, frames, settings, first=1, rois=None):
    text = "\n".join(f"SI.{key} = {value}" for key, value in settings.items())
    groups = json.dumps({"RoiGroups": {"imagingRoiGroup": {"rois": rois}}})
    header = struct.pack("<4I", 117637889, 4, len(text) + 1, len(groups) + 1)
    tags = {"software": text, "description": f"frameNumbers = {first}"}
    tags |= {"resolution": (5000, 5000), "resolutionunit": "CENTIMETER"}
    _after_header(path, header + f"{text}\0{groups}\0".encode(), frames, lambda _: tags)


def write_lsm(path, values, compression=None):
    """`values` has the axes position, t, z, c, y, x. Each page is followed by a thumbnail."""
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    info["MagicNumber"], info["StructureSize"], info["ScanType"] = 67127628, info.nbytes, 6
    for name, length in zip(("P", "Time", "Z", "Channels", "Y", "X"), values.shape, strict=True):
        info[f"Dimension{name}"] = length
    info["VoxelSizeX"], info["VoxelSizeY"], info["VoxelSizeZ"] = 2e-7, 2e-7, 1.5e-6
    info["TimeIntervall"] = 3
    planar = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(path) as writer:
        for number, page in enumerate(values.reshape(-1, *values.shape[3:])):
            tags = [(34412, "B", info.nbytes, info.tobytes(), False)] * (number == 0)
            writer.write(page, compression=compression, extratags=tags, **planar)
            writer.write(page[:, :4, :4], subfiletype=1, **planar)
    # LSM states the size of each strip before compression.
    with tifffile.TiffFile(path, mode="r+", is_lsm=False) as tiff:
        for page in tiff.pages[::2]:
            page.tags["StripByteCounts"].overwrite([values[0, 0, 0, 0].nbytes] * values.shape[3])


def write_ome_set(folder, images, along="Z", home="every"):
    """A file for each plane. The XML's `home` is every file, the first, or a companion."""
    folder.mkdir(exist_ok=True)
    body, files = "", {}
    for label, values in images.items():
        sizes = {"Z": 1, "C": 1, "T": 1, along: len(values)}
        sizes |= {"Y": values.shape[1], "X": values.shape[2]}
        body += f'<Image ID="Image:{label}" Name="{label}"><Pixels DimensionOrder="XYZCT" '
        body += "".join(f'Size{axis}="{length}" ' for axis, length in sizes.items())
        body += f'Type="{values.dtype}" PhysicalSizeX="0.5" PhysicalSizeY="0.5" '
        body += f'PhysicalSizeZ="{len(values)}">'
        for number, plane in enumerate(values):
            # Numbered backwards, so that only the XML gives the order.
            name = f"{label}{len(values) - number}.ome.tif"
            files[name] = plane
            body += f'<TiffData First{along}="{number}" IFD="0" PlaneCount="1">'
            body += f"<UUID FileName={quoteattr(name)}>urn:uuid:{name}</UUID></TiffData>"
        body += "</Pixels></Image>"

    def xml(name, content):
        space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        return f'<?xml version="1.0"?><OME xmlns="{space}" UUID="urn:uuid:{name}">{content}</OME>'

    master = "set.companion.ome" if home == "companion" else next(iter(files))
    if home == "companion":
        (folder / master).write_text(xml(master, body) + "\n<!-- a comment -->\n")
    pointer = f'<BinaryOnly MetadataFile="{master}" UUID="urn:uuid:{master}"/>'
    for name, plane in files.items():
        text = xml(name, body if home == "every" or name == master else pointer)
        tifffile.imwrite(folder / name, plane, description=text, metadata=None)
