"""Generated nonlinear problems with known answers, on which no status may be false."""
