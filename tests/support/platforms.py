"""What the tests run on."""

import ctypes
import sys

IS_WINE = sys.platform == "win32" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")
