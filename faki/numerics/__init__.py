"""What every layer needs: arrays, devices, linear algebra, regression and random streams."""
