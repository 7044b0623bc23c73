"""Line searches on a scalar function of the step, behind the interface in base.pxd."""
