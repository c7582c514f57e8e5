"""`nearload probe`: whether round trips stay the same under load."""
