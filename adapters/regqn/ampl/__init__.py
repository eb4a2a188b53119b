"""The AMPL solver protocol: .nl files in, .sol files out."""
