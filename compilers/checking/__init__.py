"""What is true of given weights, whoever produced them."""
