"""What compiled code stands on: compiling, vectors and the layout of memory."""
