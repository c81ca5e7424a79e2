"""A study's model as an ONNX file. It needs the extra ``onnx``."""
