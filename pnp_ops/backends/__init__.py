"""Line integrals and their transposes. Users choose one by name: ``ConeBeam(..., backend=)``."""
