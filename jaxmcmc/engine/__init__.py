"""How problems meet the hardware. No other layer asks which platform it is on.

Problems lie side by side along an array's last axes, its *lanes*, and every step is elementwise
across them. Where a lane axis has size one, the problems along it share that array.
"""
