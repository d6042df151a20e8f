"""The one registration, which measures motion and eddy currents for the report and for `--align`.

Places are in mm along the voxel axes x, y and z, and volumes are (z, y, x), the order of storage.
"""
