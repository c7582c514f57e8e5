"""The steps that run on a host, as root.

A switch runs there from start to end, so that it completes or rolls back also when the SSH connection breaks. This
package is uploaded alone, and uses only the standard library, so that a broken release cannot break its own rollback.
"""
