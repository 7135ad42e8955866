"""Serial devices: ports, codecs and one module or package per device family. No mechanics."""
