"""A derived error bound to one study's arrays, and the records that a solve passes around."""
