"""Ways to write the same patient again. Each changes a folder in place, and may return another path to read."""

import copy
import shutil
import zipfile

import gdcm
import numpy as np
import pydicom
from pydicom import uid
from pydicom.fileset import FileSet


def slices(folder):
    return sorted(folder.glob("*CT*.dcm"))


def structure_file(folder):
    return folder / "synthetic-RS.dcm"


def edit(paths, change):
    for path in paths:
        dataset = pydicom.dcmread(path)
        change(dataset)
        dataset.save_as(path)


def setting(paths, **values):
    edit(paths, lambda dataset: [setattr(dataset, key, value) for key, value in values.items()])


def set_pixels(dataset, pixels):
    dataset.Rows, dataset.Columns = pixels.shape[-2:]
    dataset.PixelRepresentation, dataset.PixelData = int(pixels.dtype.kind == "i"), pixels.tobytes()


def roi(dataset, name):
    (number,) = [item.ROINumber for item in dataset.StructureSetROISequence if item.ROIName == name]
    return next(item for item in dataset.ROIContourSequence if item.ReferencedROINumber == number)


def points(contour):
    return np.array(contour.ContourData, dtype=float).reshape(-1, 3)


def contour(xyz, kind="CLOSED_PLANAR"):
    item = pydicom.Dataset()
    item.ContourGeometricType, item.NumberOfContourPoints = kind, len(xyz)
    item.ContourData = np.round(xyz, 3).ravel().tolist()
    return item


def add_roi(dataset, name, contours):
    named, drawn = copy.deepcopy(dataset.StructureSetROISequence[0]), pydicom.Dataset()
    named.ROINumber = drawn.ReferencedROINumber = 100 + len(dataset.StructureSetROISequence)
    named.ROIName, drawn.ContourSequence = name, contours
    dataset.StructureSetROISequence.append(named)
    dataset.ROIContourSequence.append(drawn)


def redraw(folder, change, names=("GTV-1", "Lung L", "Heart")):
    """Replace each contour by the point lists that `change` makes of it."""

    def each(dataset):
        for item in (roi(dataset, name) for name in names):
            item.ContourSequence = [contour(new) for old in item.ContourSequence for new in change(points(old))]

    edit([structure_file(folder)], each)


def scattered(folder):
    (folder / "a" / "b").mkdir(parents=True)
    paths = sorted(folder.glob("*.dcm"))
    for number, path in zip(np.random.default_rng(0).permutation(len(paths)), paths, strict=True):
        path.rename(folder / ("a/b" if number % 2 else "a") / f"IM{number}")
    (folder / "a" / "loop").symlink_to(folder)
    for name, content in (("notes.txt", b"not DICOM"), ("empty.dcm", b""), ("._IM1", b"\0\5\26\7"), ("x", b"\x08\0ab")):
        (folder / name).write_bytes(content)


def duplicated(folder):
    shutil.copytree(folder, folder / "again", ignore=shutil.ignore_patterns("again"))
    setting(slices(folder / "again")[:5], SOPInstanceUID="1.2.3")


def zipped(folder):
    with zipfile.ZipFile(folder.parent / "export.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in folder.iterdir():
            archive.write(path, f"deep/{path.name}")
    return folder.parent / "export.zip"


def zip_in_a_folder(folder):
    (outer := folder.parent / "outer").mkdir()
    zipped(folder).rename(outer / "patient.ZIP")
    return outer


def with_dicomdir(folder):
    files = FileSet()
    setting(folder.iterdir(), StudyDate="20200101", StudyTime="120000")
    for path in sorted(folder.iterdir()):
        files.add(path)
    files.write(folder.parent / "disc")
    return folder.parent / "disc" / "DICOMDIR"


def rewritten(syntax, *, bare=False):
    def change(folder):
        for path in folder.iterdir():
            dataset = pydicom.dcmread(path)
            list(dataset.iterall())
            if "PixelData" in dataset and not syntax.is_little_endian:
                dataset.PixelData = dataset.pixel_array.astype(">i2").tobytes()
            dataset.file_meta.TransferSyntaxUID = syntax
            if bare:
                dataset.preamble, dataset.file_meta = None, pydicom.dataset.FileMetaDataset()
            encoding = {"implicit_vr": syntax.is_implicit_VR, "little_endian": syntax.is_little_endian}
            pydicom.dcmwrite(path, dataset, **encoding, force_encoding=not syntax.is_deflated)

    return change


def compressed(name):
    def change(folder):
        for path in slices(folder):
            reader, codec, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
            reader.SetFileName(str(path))
            assert reader.Read()
            codec.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, name)))
            codec.SetInput(reader.GetImage())
            assert codec.Change()
            writer.SetFileName(str(path))
            writer.SetFile(reader.GetFile())
            writer.SetImage(codec.GetOutput())
            assert writer.Write()
        assert pydicom.dcmread(path).file_meta.TransferSyntaxUID.is_compressed

    return change


# How each position's scanner sees the patient: along the rows, then down the columns (PS3.3 C.7.6.2).
ORIENTATIONS = {
    "HFS": (1, 0, 0, 0, 1, 0),
    "HFP": (-1, 0, 0, 0, -1, 0),
    "FFS": (-1, 0, 0, 0, 1, 0),
    "FFP": (1, 0, 0, 0, -1, 0),
    "HFDL": (0, -1, 0, 1, 0, 0),
    "HFDR": (0, 1, 0, -1, 0, 0),
    "FFDL": (0, 1, 0, 1, 0, 0),
    "FFDR": (0, -1, 0, -1, 0, 0),
}


def turn(dataset, position):
    """A CT slice or a dose, of square pixels, in another orientation."""
    cosines = np.reshape(ORIENTATIONS[position], (2, 3))
    pixels, corner = dataset.pixel_array, np.array(dataset.ImagePositionPatient, dtype=float)
    for axis in np.flatnonzero(cosines.sum(axis=0) < 0):
        corner[axis] += dataset.PixelSpacing[0] * (pixels.shape[-1 - axis] - 1)
        pixels = np.flip(pixels, -1 - axis)
    set_pixels(dataset, pixels if cosines[0, 0] else pixels.swapaxes(-1, -2))
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = corner.tolist(), list(ORIENTATIONS[position])
    dataset.PatientPosition = position


def turned(position):
    return lambda folder: edit(slices(folder), lambda dataset: turn(dataset, position))


def oblong_pixels(folder):
    def change(dataset):
        set_pixels(dataset, np.repeat(dataset.pixel_array, 2, axis=1))
        dataset.PixelSpacing = [4, 2]
        dataset.ImagePositionPatient[0] -= 1

    edit(slices(folder), change)


def rescaled(folder):
    def change(dataset):
        slope, intercept = (1, 0.5, 0.25)[dataset.InstanceNumber % 3], -1000 - 7 * dataset.InstanceNumber
        set_pixels(dataset, ((dataset.pixel_array - intercept) / slope).astype("<u2"))
        dataset.RescaleSlope, dataset.RescaleIntercept = slope, intercept

    edit(slices(folder), change)


def padded(value):
    def change(dataset):
        pixels = dataset.pixel_array.copy()
        pixels[:2] = pixels[:, :2] = value
        set_pixels(dataset, pixels)
        dataset.add_new("PixelPaddingValue", "SS", value)

    return lambda folder: edit(slices(folder), change)


def without_slices(*numbers):
    return lambda folder: [path.unlink() for k, path in enumerate(slices(folder)) if k in numbers] and None


def another_series(folder, shift_mm=0.0, **values):
    """Of the same patient, and darker."""
    (other := folder / "other").mkdir()
    series = uid.generate_uid()

    def change(dataset):
        dataset.SeriesInstanceUID, dataset.SOPInstanceUID, dataset.SeriesDescription = (
            series,
            uid.generate_uid(),
            "Dark",
        )
        dataset.ImagePositionPatient[2] += shift_mm
        dataset.RescaleIntercept = -20

    edit([shutil.copy(path, other) for path in slices(folder)], change)
    setting(slices(other), **values)


def unlinked(folder):
    def change(dataset):
        del dataset.ReferencedFrameOfReferenceSequence
        for item in dataset.StructureSetROISequence:
            del item.ReferencedFrameOfReferenceUID

    edit([structure_file(folder)], change)


def scout_and_screenshot(folder):
    first = slices(folder)[0]
    scout, shot = (shutil.copy(first, folder / name) for name in ("scout", "shot"))
    setting([scout], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"], ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    setting([shot], SOPClassUID=uid.SecondaryCaptureImageStorage, RescaleIntercept=500)


def halves(xyz):
    """Two contours that overlap, or the one if it is too small."""
    n = len(xyz)
    return [xyz[: 3 * n // 4], np.roll(xyz, n // 2, axis=0)[: 3 * n // 4]] if n > 20 else [xyz]


def needless_rois(folder):
    def change(dataset):
        add_roi(dataset, "Isocentre", [contour([[1, 2, 3]], "POINT")])
        add_roi(dataset, "PTV", [])
        add_roi(dataset, "Wire", [contour([[0, 0, 0], [9, 0, 0], [9, 9, 0]], "OPEN_PLANAR")])
        add_roi(dataset, "Couch", [contour([[0, 0, 0], [9, 0, 0], [9, 0, 9]])])

    edit([structure_file(folder)], change)


def renamed(character_set, *names, declared=None):
    """The left and right lung, the heart, the oesophagus and the cord."""

    def change(folder):
        dataset = pydicom.dcmread(path := structure_file(folder))
        dataset.SpecificCharacterSet = character_set
        for item, name in zip(dataset.StructureSetROISequence[1:], names, strict=True):
            item.ROIName = name
        dataset.save_as(path)
        if declared:
            path.write_bytes(path.read_bytes().replace(character_set.encode(), declared.encode()))

    return change


SAME_CT = {
    "nested, without extensions, among strays": scattered,
    "duplicates": duplicated,
    "zip": zipped,
    "zip in a folder": zip_in_a_folder,
    "DICOMDIR": with_dicomdir,
    "no preamble": rewritten(uid.ImplicitVRLittleEndian, bare=True),
    "no preamble, explicit": rewritten(uid.ExplicitVRLittleEndian, bare=True),
    "big endian": rewritten(uid.ExplicitVRBigEndian),
    "deflated": rewritten(uid.DeflatedExplicitVRLittleEndian),
    **{
        name: compressed(name)
        for name in ("JPEGLosslessProcess14_1", "JPEGLSLossless", "JPEG2000Lossless", "RLELossless")
    },
    **{position: turned(position) for position in ORIENTATIONS},
    "per-slice rescale": rescaled,
    "padding": padded(-2000),
    "padding with a tissue's value": padded(40),
    "a second series": another_series,
    "scout and screenshot": scout_and_screenshot,
    "no references": unlinked,
    "no references, two series": lambda folder: unlinked(folder) or another_series(folder, 2.5),
    "another frame of reference": lambda folder: setting(slices(folder), FrameOfReferenceUID="1.2.3"),
    "one UID for all slices": lambda folder: setting(slices(folder), SOPInstanceUID="1.2.3"),
    "a series UID for each slice": lambda f: edit(
        slices(f), lambda d: setattr(d, "SeriesInstanceUID", uid.generate_uid())
    ),
    "contours off the planes": lambda folder: redraw(folder, lambda xyz: [xyz + np.array([0, 0, 0.4])]),
    "contours of one and two points": lambda folder: redraw(folder, lambda xyz: [xyz[:1], xyz, xyz[:2] + 30]),
    "contours closed, reversed and repeated": lambda folder: redraw(
        folder, lambda xyz: [np.r_[xyz, xyz[:1]], xyz[::-1]]
    ),
    "overlapping contours": lambda folder: redraw(folder, halves, ["GTV-1", "Heart"]),
    "heights rounded in two ways": lambda f: redraw(
        f, lambda xyz: [h + np.array([0, 0, k / 5]) for k, h in enumerate(halves(xyz))], ["Heart"]
    ),
    "points, lines and empty ROIs": needless_rois,
    "capitals": renamed("ISO_IR 100", "LUNG_LT", "rt lung", "HEART", "esophagus", "SPINAL_CORD"),
    "German": renamed("ISO_IR 100", "Lunge li", "Lunge re", "Herz", "Ösophagus", "Rückenmark"),
    "undeclared UTF-8": renamed(
        "ISO_IR 192", "Poumon G", "Poumon D", "Cœur", "Œsophage", "Moelle épinière", declared="ISO_IR 100"
    ),
    "Russian": renamed("ISO_IR 144", "Лёгкое левое", "Правое лёгкое", "Сердце", "Пищевод", "Спинной мозг"),
    "Chinese": renamed("GB18030", "左肺", "右肺", "心脏", "食管", "脊髓"),
    "Japanese": renamed(["", "ISO 2022 IR 87"], "左肺", "右肺", "心臓", "食道", "脊髄"),
}
OTHER_CT = {
    "oblong pixels": oblong_pixels,
    "missing slices": without_slices(11, 22),
}
