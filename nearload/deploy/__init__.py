"""`nearload deploy`: from an inventory file to running sites on SSH hosts."""
