"""Many replicates of the loop in lock step, on one device."""
