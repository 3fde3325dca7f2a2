"""What every layer may use: errors, checks of input, files, the machine and its processes, compiling, types."""
