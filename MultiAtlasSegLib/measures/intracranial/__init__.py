"""The intracranial volume of a whole head."""

from MultiAtlasSegLib.core.citations import Description

METHOD = "skull"
DESCRIPTION = Description(
    "The intracranial volume was measured by moving a smooth surface from the brain out to the inside of the skull."
)
