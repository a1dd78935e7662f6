"""Private: small models of the data round any point, which give its variance nearly."""
