include "simd.pxd"
include "memory.pxd"
include "serializer.pxd"
include "workspace.pxd"
