"""What the example scripts import: file formats, made-up data, and the command line."""
