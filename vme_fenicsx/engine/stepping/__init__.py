"""Time schemes, step control and the driver."""
