"""DICOM in and out, protocols, models, context files and plan folders: the only code that knows a file's format."""
