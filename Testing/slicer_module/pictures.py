"""Draws the pictures of docs/slicer.md, from a phantom: `PYTHONPATH=Testing python -m slicer_module.pictures`."""

import contextlib
import os
import tempfile
from pathlib import Path

import vtk
from PIL import Image

from slicer_module import scenes, user
from slicer_module.stand_ins import application
from slicer_module.stand_ins.python_qt import unwrap

ROOT = Path(__file__).resolve().parents[2]
PICTURES = ROOT / "docs" / "images"


def draw_panel(app):
    """Segment a phantom in the current folder, save the panel's picture, and return the segmentation."""
    from MultiAtlasSeg import MultiAtlasSegWidget
    from MultiAtlasSegLib.atlases.phantom import write_phantom

    phantom = write_phantom(".", atlas_count=5, spacing_mm=1.5)
    parent = application.module_parent()
    widget = MultiAtlasSegWidget(parent)
    widget.setup()
    parent.visible, panel = True, widget.panel
    scenes.load_volume(phantom.scan, "Phantom")
    user.browse(panel.segment.ui.libraryPath, phantom.library.rename("my_atlases"))
    user.click(panel.segment.ui.confidenceBox)
    user.click(panel.segment.ui.applyButton)
    user.wait(panel)
    user.click(panel.result.ui.worstFirstBox)
    user.click(panel.result.ui.show3DButton)
    unwrap(parent).resize(460, unwrap(parent).heightForWidth(460))
    app.processEvents()
    unwrap(parent).grab().save(str(PICTURES / "slicer_panel.png"))
    widget.cleanup()
    return panel.session.parameters.output


def draw_surfaces(segmentation):
    renderer = vtk.vtkRenderer(background=(1, 1, 1))
    for segment in scenes.segments(segmentation):
        if segment.GetName() not in ("Left Cortex", "Left White Matter"):
            mapper = vtk.vtkPolyDataMapper(scalar_visibility=False)
            mapper.SetInputData(segment.GetRepresentation("Closed surface"))
            actor = vtk.vtkActor(mapper=mapper)
            actor.GetProperty().SetColor(segment.GetColor())
            renderer.AddActor(actor)
    vtk.vtkLightKit(key_light_intensity=1.0).AddLightsToRenderer(renderer)
    camera = renderer.GetActiveCamera()
    camera.SetPosition(-400, 220, 120)
    camera.SetViewUp(0, 0, 1)
    renderer.ResetCamera()
    camera.Zoom(1.65)
    window = vtk.vtkRenderWindow(off_screen_rendering=True, size=(1200, 1040))
    window.AddRenderer(renderer)
    window.Render()
    picture = vtk.vtkWindowToImageFilter(input=window)
    writer = vtk.vtkPNGWriter(file_name="surfaces.png", input_connection=picture.GetOutputPort())
    writer.Write()
    Image.open("surfaces.png").reduce(2).save(PICTURES / "slicer_result.png", optimize=True)


def main():
    PICTURES.mkdir(parents=True, exist_ok=True)
    application.install(ROOT / "MultiAtlasSeg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["PATH"] = application.write_python_slicer(Path(folder, "bin"))
        draw_surfaces(draw_panel(application.start(Path(folder))))


if __name__ == "__main__":
    main()
