"""The simulation designs behind `pynpiv.simulate`."""
