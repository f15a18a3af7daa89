"""The Kalman stage: steps in temperature from the prior to the posterior."""
