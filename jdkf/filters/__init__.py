"""The filters, one to a file, and what they share. Import them from `jdkf`."""
