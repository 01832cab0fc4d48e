"""A surrogate's mean outside Python: as C, as ONNX and as an FMU. Each prints the graph, and knows no emulator."""
