"""The picture by which a reviewer judges one scan of a study."""

from PIL import Image, ImageDraw

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.report.slices import VIEWS, Planes, View, encoded

_AXIAL, _CORONAL, _SAGITTAL = VIEWS
# Row by row: each plane's view, and the share of the labelled voxels behind it.
_PLANES = (
    ((_AXIAL, 0.2), (_AXIAL, 0.5), (_AXIAL, 0.8), (_SAGITTAL, 0.3)),
    ((_CORONAL, 0.25), (_CORONAL, 0.5), (_CORONAL, 0.75), (_SAGITTAL, 0.7)),
)
_PLANE_PIXELS = 320
_FULL_COLOUR_RESOLUTION = 0  # JPEG's 4:4:4. At its usual half, outlines of one pixel lose their colours.


def review_sheet(scan: Scan, labels: LabelMap, table: LabelTable) -> bytes:
    """Return a square JPEG: eight planes with their labels in its upper half, and the same without in its lower.

    Args:
        scan: The image to show.
        labels: Ids of `table`, on the scan's grid.
        table: Gives the colours.
    """
    cutter, size = Planes(scan, labels, table), _PLANE_PIXELS
    sheet = Image.new("RGB", (len(_PLANES[0]) * size, 2 * len(_PLANES) * size))
    for row, planes in enumerate(_PLANES):
        for column, (view, share) in enumerate(planes):
            indices = cutter.indices(view, cutter.positions_mm(view, [share])[0], size)
            grey = cutter.grey(indices).convert("RGBA")
            for half, picture in enumerate((Image.alpha_composite(grey, cutter.overlay(indices)), grey)):
                sheet.paste(_with_sides(picture, view), (column * size, (half * len(_PLANES) + row) * size))
    return encoded(sheet, "jpeg", quality=70, subsampling=_FULL_COLOUR_RESOLUTION)


def _with_sides(picture: Image.Image, view: View) -> Image.Image:
    marked = picture.convert("RGB")
    draw = ImageDraw.Draw(marked)
    for letter, left in zip(view.letters[:2], (8, marked.width - 15), strict=True):
        draw.text((left, marked.height - 18), letter, fill="white", stroke_width=1, stroke_fill="black")
    return marked
