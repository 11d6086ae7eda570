"""What several folders use. It imports from none of them."""
