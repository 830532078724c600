"""`MGPR`: regression of several outputs, joined by convolved processes."""
