"""No selection."""

from MultiAtlasSegLib.methods.base import Selection


class AllAtlases(Selection):
    name = "all"
    sentence = "No atlas was left out."
