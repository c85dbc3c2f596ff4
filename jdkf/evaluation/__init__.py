"""The drivers that run any filter or measure its error. Import them from `jdkf`."""
