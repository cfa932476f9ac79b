"""The napari plugin. It shows and starts what the layers below compute."""
