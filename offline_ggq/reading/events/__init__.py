"""From dated events to visits on a regular grid."""
