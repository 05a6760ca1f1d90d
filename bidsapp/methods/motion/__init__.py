"""Head motion, eddy currents, signal dropout and susceptibility distortion."""
