"""What users describe, checked and lowered to arrays and traced code on a time grid."""
