"""Reading users' arrays and writing detections. Nothing is ever unpickled."""
