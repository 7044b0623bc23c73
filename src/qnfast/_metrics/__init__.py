"""Storage forms of the quasi-Newton matrix, behind the interface in base.pxd."""
