"""The functional joint model of sparse biomarkers and a time to event."""
