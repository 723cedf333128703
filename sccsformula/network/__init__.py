"""Many outcomes and many sites: screens, calibration on negative controls, and pooling."""
