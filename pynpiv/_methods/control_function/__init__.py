"""The control function, after Newey, Powell and Vella, and Kim and Petrin."""
