"""What a state says: spectra, stability, observables, vortices and error estimates."""
