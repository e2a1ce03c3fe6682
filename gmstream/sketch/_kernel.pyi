# The compiled module. csrc/kernel.h and csrc/store/map.h declare what `lib` holds.
from typing import Any

ffi: Any
lib: Any
