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
WIDTH = 480


def save_picture(app, name, *sections):
    """Save the part of the panel from the first of some sections to the last."""
    whole = unwrap(sections[0].widget).parentWidget()
    for _ in range(3):  # wrapped text settles its height over a few layouts
        whole.resize(WIDTH, whole.heightForWidth(WIDTH))
        app.processEvents()
    box = unwrap(sections[0].widget).geometry().united(unwrap(sections[-1].widget).geometry())
    whole.grab(box.adjusted(-8, -4, 8, 4)).save(str(PICTURES / f"{name}.png"))


def draw_panels(app):
    """Use the panel on phantoms in the current folder, and save its pictures. Return a segmentation."""
    from MultiAtlasSeg import MultiAtlasSegWidget
    from MultiAtlasSegLib.atlases.phantom import phantom_subject, write_phantom
    from MultiAtlasSegLib.core.grid import make_box
    from MultiAtlasSegLib.io.writers import write_volume

    phantom = write_phantom(".", atlas_count=5, spacing_mm=1.5)
    widget = MultiAtlasSegWidget(application.module_parent())
    widget.setup()
    widget.enter()
    widget.parent.visible, panel = True, widget.panel
    scenes.load_volume(phantom.scan, "Phantom")
    user.browse(panel.segment.ui.libraryPath, phantom.library.rename("my_atlases"))
    user.wait(panel)
    save_picture(app, "slicer_panel", panel.segment, panel.review)
    user.click(panel.segment.ui.applyButton)
    user.wait(panel)
    user.click(panel.result.ui.show3DButton)
    output = panel.session.parameters.output

    Path("scans").mkdir()
    for number in range(1, 5):
        image = phantom_subject(40 + number, spacing_mm=2.0).scan
        top = image.grid.shape[2] * (3 if number == 3 else 4) // 4  # one scan lacks the top of the head
        write_volume(
            image.cropped(make_box((0, 0, 0), (*image.grid.shape[:2], top))), Path("scans", f"sub-0{number}.nii.gz")
        )
    user.choose(panel.segment.ui.recipeBox, "fast")
    user.browse(panel.study.ui.scansPath, "scans")
    user.browse(panel.study.ui.resultsPath, "study")
    user.click(panel.study.ui.runButton)
    user.wait(panel)
    for button in (panel.review.ui.nextButton, panel.review.ui.editButton):
        user.click(button)
    user.wait(panel)
    given = panel.session.parameters
    scenes.erase(given.output, "Left Hippocampus", given.scan)
    user.click(panel.result.ui.worstFirstBox)
    widget.enter()
    user.wait(panel)
    save_picture(app, "slicer_table", panel.result)
    save_picture(app, "slicer_review", panel.review)
    widget.cleanup()
    return output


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
        draw_surfaces(draw_panels(application.start(Path(folder))))


if __name__ == "__main__":
    main()
