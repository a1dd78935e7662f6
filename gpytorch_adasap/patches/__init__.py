"""Private: the table of all our patches of other libraries, and what installs them."""
