"""The declarations of the options, their resolution, and the names that Ipopt gives them."""
