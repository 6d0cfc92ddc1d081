"""What microscopes record beside their pixels: the order of planes, the voxel and the optics."""
