"""Arrow streams and files. Other binary formats hand their columns over as Arrow too."""
