"""What a state says: spectra, stability, observables, vortices and warnings. All collective."""
